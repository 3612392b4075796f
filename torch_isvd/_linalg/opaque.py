"""Primitives as registered ops, for when a compiler traces the stages.

The compiler then sees one node for each primitive, and fuses the small steps between them. Inside
its node a primitive has real tensors, so it may read values and switch TF32 off. A plain call of
a compiled kernel needs neither, and has a cheaper node in `_kernels/library.py`.
"""

import functools
import typing
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

from .._support.precision import full_precision
from .._support.registration import is_tracing, parsed, register
from .._support.torch_private import beneath_autograd

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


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
        readers = [getattr(kind, "from_plain", None) for kind in kinds.values()][len(names) :]

        def others(text: str, first: Tensor) -> list[Any]:
            pairs = zip(readers, parsed(text), strict=False)
            return [read(x, first) if read else x for read, x in pairs]

        def kernel(first: Tensor, *rest: Any) -> Any:
            with beneath_autograd(), full_precision(first.device):
                first = first.clone() if overwrites else first
                results: Any = function(first, *rest[:-1], *others(rest[-1], first))  # type: ignore[call-arg, arg-type]
                return results.contiguous() if count == 1 else [x.contiguous() for x in results]

        def blank(first: Tensor, *rest: Any) -> Any:
            sizes = shapes(first, *rest[:-1], *others(rest[-1], first))
            return first.new_empty(sizes[0]) if count == 1 else tuple(map(first.new_empty, sizes))

        inputs, outputs = ", ".join(f"Tensor {x}" for x in names), ", ".join(["Tensor"] * count)
        op = register(
            f"{function.__name__.lstrip('_')}({inputs}, str others) -> ({outputs})", kernel, blank
        )

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if type(arguments[0]) is Tensor or not is_tracing():
                return function(*arguments, **keywords)
            assert not keywords
            rest = (x.to_plain() if hasattr(x, "to_plain") else x for x in arguments[len(names) :])
            return op(*arguments[: len(names)], repr(tuple(rest)))

        return call

    return decorate
