"""`TORCH_ISVD_BACKEND`, and what each kind of device has and lacks."""

import enum
import functools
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
    """Whether the device lacks float64, as Apple's GPUs and some of Intel's do.

    Its factorizations are then done on the host, since they are missing too or need float64 inside.
    """
    return device.type in _LIMITED_DEVICES or (device.type == "xpu" and not _has_float64(device))


@functools.cache
def _has_float64(device: torch.device) -> bool:
    return torch.xpu.is_available() and bool(torch.xpu.get_device_properties(device).has_fp64)
