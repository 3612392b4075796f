"""What plain PyTorch code around the op must know about compilers and `torch.func`."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor

from .precision import full_precision
from .torch_private import is_differentiated, is_mapping, is_transforming


def may_be_differentiated(tensor: Tensor) -> bool:
    """False only when it is certain that no derivative will be taken through `tensor`."""
    return torch.compiler.is_compiling() or may_be_differentiated_in_graph(tensor)


def may_be_differentiated_in_graph(tensor: Tensor) -> bool:
    """The same for code that Dynamo does not trace, where a compiled call's tensors can tell."""
    if is_differentiated(tensor) or torch.compiler.is_exporting():  # It may be trained later.
        return True
    # A mapped tensor does not show that the tensor behind it requires a gradient.
    return is_transforming() and torch.is_grad_enabled()


def values_are_readable(device: torch.device) -> bool:
    """Whether Python may branch on values: not while compiling, under `vmap`, or on meta."""
    if torch.compiler.is_compiling() or device.type == "meta":
        return False
    return not is_mapping()


def traceable_precision(device: torch.device) -> AbstractContextManager[object]:
    """`full_precision`, or the part of it that a compiler can trace, which leaves TF32 as it is."""
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False)
    return full_precision(device)
