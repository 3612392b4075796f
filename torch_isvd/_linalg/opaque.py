"""Primitives as registered ops, for when a compiler traces the stages.

The compiler then sees one node for each primitive, and fuses the small steps between them. Inside
its node a primitive has real tensors, so it may call a kernel, read values, and switch TF32 off.
"""

import ast
import contextlib
import functools
import threading
import typing
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._torch_private import beneath_autograd
from .precision import full_precision

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

LIBRARY = torch.library.Library("torch_isvd", "FRAGMENT")
TAGS = (torch.Tag.cudagraph_unsafe,)  # type: ignore[attr-defined]

_thread = threading.local()


def is_tracing() -> bool:
    return getattr(_thread, "is_tracing", False)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    before, _thread.is_tracing = is_tracing(), True
    try:
        yield
    finally:
        _thread.is_tracing = before


def opaque(
    shapes: Callable[..., Any], *, overwrites: bool = False
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Make a function one op while `tracing`. It must be called with positional arguments.

    `shapes` takes the same arguments, and gives a list with the shape of each result. They have
    the dtype of the first argument, which the function may change if it `overwrites`. The tensors
    come first. The other arguments cross as the text of a tuple, so each is a plain value or has
    `to_plain` and `from_plain`.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        kinds = typing.get_type_hints(function)
        count = max(len(typing.get_args(kinds.pop("return"))), 1)
        names = [name for name, kind in kinds.items() if kind is Tensor]
        other_kinds = list(kinds.values())[len(names) :]

        def others(text: str, first: Tensor) -> list[Any]:
            pairs = zip(other_kinds, _parsed(text), strict=False)
            return [k.from_plain(x, first) if hasattr(k, "from_plain") else x for k, x in pairs]

        def kernel(first: Tensor, *rest: Any) -> Any:
            with beneath_autograd(), full_precision(first.device):
                first = first.clone() if overwrites else first
                results: Any = function(first, *rest[:-1], *others(rest[-1], first))  # type: ignore[call-arg, arg-type]
                return results.contiguous() if count == 1 else [x.contiguous() for x in results]

        def blank(first: Tensor, *rest: Any) -> Any:
            sizes = shapes(first, *rest[:-1], *others(rest[-1], first))
            return first.new_empty(sizes[0]) if count == 1 else tuple(map(first.new_empty, sizes))

        inputs, outputs = ", ".join(f"Tensor {x}" for x in names), ", ".join(["Tensor"] * count)
        name = LIBRARY.define(
            f"{function.__name__}({inputs}, str others) -> ({outputs})", tags=TAGS
        )
        LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torch_isvd::{name}", blank, lib=LIBRARY)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if type(arguments[0]) is Tensor or not is_tracing():
                return function(*arguments, **keywords)
            assert not keywords
            rest = (x.to_plain() if hasattr(x, "to_plain") else x for x in arguments[len(names) :])
            return getattr(torch.ops.torch_isvd, name)(*arguments[: len(names)], repr(tuple(rest)))

        return call

    return decorate


_parsed = functools.lru_cache(maxsize=4096)(ast.literal_eval)
