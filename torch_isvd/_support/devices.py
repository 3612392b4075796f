"""`TORCH_ISVD_BACKEND`, and what each kind of device has and lacks."""

import enum
import functools
import os
from typing import Any

import torch
from torch import Tensor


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
# What such a device has for real matrices. Its complex Cholesky factor was silently wrong.
_REAL_ONLY = ("cholesky", "cholesky_ex", "inv", "inv_ex", "lu_factor_ex", "solve_triangular")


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


def linalg(name: str, *tensors: Tensor, **keywords: Any) -> Any:
    """`torch.linalg.<name>`, done on the host if the tensors' device lacks it.

    Every factorization in the package comes through here, or through `_linalg/small.py`.
    """
    function, first = getattr(torch.linalg, name), tensors[0]
    if not is_limited(first.device) or (name in _REAL_ONLY and not first.is_complex()):
        return function(*tensors, **keywords)
    results = function(*[x.cpu() for x in tensors], **keywords)
    if isinstance(results, Tensor):
        return results.to(first.device)
    return type(results)([x.to(first.device) for x in results])
