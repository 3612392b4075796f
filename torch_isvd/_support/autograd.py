"""What an `autograd.Function` needs for forward mode, `vmap` and `torch.compile`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .torch_private import apply_quickly, forward_mode_on, is_differentiated, is_transforming

Function = TypeVar("Function", bound=Callable[..., Any])

UNTRACED: dict[str, Callable[..., Any]] = {}
"""The functions that `one_graph_node` has wrapped, by name."""


def one_graph_node(function: Function) -> Function:
    """Keep Dynamo out of `function`, since it cannot trace an `autograd.Function` with a `jvp`.

    The compiler's later stages still see through it. Its arguments are tensors and plain values.
    """
    name = f"{function.__module__}.{function.__name__}"
    UNTRACED[name] = function

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return function(*arguments)
        from . import graph_node  # Dynamo runs this import when it reaches it.

        return graph_node.call(name, *arguments)

    return call  # type: ignore[return-value]


def apply(function: Any, *inputs: Any) -> Any:
    """`function.apply`, or only its `forward` when no derivative or `vmap` needs the rest.

    An exported graph cannot hold a Function. It gets the derivatives of the ops in `forward`.
    """
    if torch.compiler.is_exporting():
        return function.forward(*inputs)
    if is_transforming() or any(isinstance(x, Tensor) and is_differentiated(x) for x in inputs):
        return apply_quickly(function, *inputs)
    return function.forward(*inputs)


def save(ctx: Any, *tensors: Tensor | None) -> None:
    """Save tensors for both `backward` and `jvp`."""
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


@contextlib.contextmanager
def forward_rule(ctx: Any) -> Iterator[list[Any]]:
    """The saved tensors, for a `jvp` that an outer `jvp` can differentiate.

    Forward mode is switched back on, and the tangents of the level being computed are dropped.
    """
    saved = ctx.saved_tensors
    with forward_mode_on():
        # There is only level 0, but a compiled graph enters it without telling `forward_ad`.
        yield [x if x is None else forward_ad.unpack_dual(x, level=0).primal for x in saved]


class BatchedFunction(torch.autograd.Function):
    """A Function whose tensors all have the same batch dimensions, so `vmap` only adds one."""

    @classmethod
    def vmap(cls, info: Any, dims: Sequence[int | None], *inputs: Any) -> Any:  # type: ignore[override]
        return apply(cls, *batch_first(info, dims, inputs)), 0


def batch_first(info: Any, dims: Sequence[int | None], inputs: Sequence[Any]) -> list[Any]:
    """The inputs of a `vmap` rule, with the mapped dimension at the front of every tensor."""

    def move(x: Any, dim: int | None) -> Any:
        if not isinstance(x, Tensor):
            return x
        return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

    return list(map(move, inputs, dims))
