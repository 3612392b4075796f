"""The entry for `torch.compile`. It is imported on first use, since it imports the compiler."""

from typing import Any

import torch
from torch import Tensor

from . import autograd
from .schemas import grouped


@torch.compiler.allow_in_graph
def differentiable_svd(*arguments: Any) -> tuple[Tensor | None, ...]:
    """`autograd.differentiable_svd`, opaque to Dynamo, which cannot trace a Function with a `jvp`.

    The compiler's later stages see through it, down to the registered op.
    """
    return tuple(autograd.differentiable_svd(*grouped(arguments)))
