"""The entry for `torch.compile`. It is imported on first use, since it imports the compiler."""

from typing import Any

import torch
from torch import Tensor

from . import functions
from .custom_ops import named_arguments


@torch.compiler.allow_in_graph
def decompose(*arguments: Any) -> tuple[Tensor | None, ...]:
    """`functions.decompose`, opaque to Dynamo, which cannot trace a Function with a `jvp`.

    The compiler's later stages see through it, down to the registered op.
    """
    return tuple(functions.decompose(*named_arguments(arguments)))
