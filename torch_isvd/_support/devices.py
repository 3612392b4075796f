"""`TORCH_ISVD_BACKEND`, and what kind of device a tensor is on."""

import enum
import os

import torch


class Backend(enum.Enum):
    AUTOMATIC = ""
    TORCH = "torch"
    """No compiled kernels."""
    ACCELERATOR = "accelerator"
    """No compiled kernels, and CPU tensors are planned for as a GPU's are."""


def _from_environment() -> Backend:
    name = os.environ.get("TORCH_ISVD_BACKEND", "")
    try:
        return Backend(name)
    except ValueError:
        message = f"TORCH_ISVD_BACKEND must be 'torch', 'accelerator' or unset, got {name!r}"
        raise ValueError(message) from None


CHOICE = _from_environment()

_LIMITED_DEVICES = ("mps",)


def is_accelerator(device: torch.device) -> bool:
    """Whether each launch, and each wait for a value, costs much beside the arithmetic."""
    return device.type != "cpu" or CHOICE is Backend.ACCELERATOR


def is_limited(device: torch.device) -> bool:
    """Whether the device lacks float64 and some factorizations, as Apple's GPUs do."""
    return device.type in _LIMITED_DEVICES
