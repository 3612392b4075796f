"""The entry for `torch.compile`. It is imported on first use, since it imports the compiler."""

from typing import Any

import torch
from torch import Tensor

from .._planning.options import Options, Request
from . import autograd
from .schemas import ExtraInputs, grouped


@torch.compiler.allow_in_graph
def differentiable_svd(*arguments: Any) -> tuple[Tensor | None, ...]:
    """`autograd.differentiable_svd`, opaque to Dynamo, which cannot trace a Function with a `jvp`.

    The compiler's later stages see through it, down to the registered op.
    """
    return _without_reports(*grouped(arguments))


@torch.compiler.allow_in_graph
def default_svd(A: Tensor, rank: int, *request: Any) -> tuple[Tensor | None, ...]:
    """The same with default options, for the fields of a `Request`."""
    return _without_reports(A, ExtraInputs(), Options(rank), Request(*request))


def _without_reports(
    A: Tensor, extra: ExtraInputs, options: Options, request: Request
) -> tuple[Tensor | None, ...]:
    request = request._replace(raises=False, warns=False)
    return tuple(autograd.differentiable_svd(A, extra, options, request))
