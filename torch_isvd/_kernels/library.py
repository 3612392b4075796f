"""Whether the kernels are in use, and for which tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support import devices
from .loading import Kernel, Library, load, why_not_loaded

__all__ = [
    "Kernel",
    "Library",
    "describe",
    "has_tiles",
    "lanes",
    "load",
    "reads",
    "serves",
    "takes",
    "takes_any",
    "vector_bytes",
]

_DTYPES = (torch.float32, torch.float64)
_WITH_COMPLEX = (*_DTYPES, torch.complex64, torch.complex128)
_WITH_HALVES = (*_WITH_COMPLEX, torch.bfloat16, torch.float16)
_INSTRUCTIONS = {16: "portable", 32: "AVX2", 64: "AVX-512"}


def serves(dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the kernels are in use for tensors of this kind."""
    return dtype in _WITH_COMPLEX and device.type == "cpu" and _is_on()


def takes(*tensors: Tensor, dtypes: tuple[torch.dtype, ...] = _DTYPES) -> bool:
    """Whether the kernels may read these tensors' memory as their values."""
    dtype = tensors[0].dtype
    for tensor in tensors:
        if tensor.dtype != dtype or not tensor.is_cpu or tensor.is_neg():
            return False
        if type(tensor) is not Tensor or not tensor.data_ptr():
            return False
    return dtype in dtypes and _is_on()


def takes_any(*tensors: Tensor) -> bool:
    """`takes` for the calls that also serve complex tensors, lazily conjugated or not."""
    return takes(*tensors, dtypes=_WITH_COMPLEX)


def reads(A: Tensor) -> bool:
    """Whether the products can read a `(batch, rows, columns)` matrix where it is.

    One that is complex or in half precision must have contiguous rows or columns.
    """
    return takes(A, dtypes=_WITH_HALVES) and (A.dtype in _DTYPES or 1 in A.stride()[1:])


class Machine(NamedTuple):
    """What a recorded program depends on, besides its inputs."""

    library: Library
    threads: int


def machine_for(tensor: Tensor) -> Machine | None:
    """`None` unless the kernels may read this real or complex tensor's memory as its values."""
    if tensor.dtype not in _WITH_COMPLEX or not tensor.is_cpu or not _is_on():
        return None
    if tensor.is_neg() or tensor.is_conj() or (library := load()) is None:
        return None
    return Machine(library, torch.get_num_threads())


def _is_on() -> bool:
    if devices.CHOICE is not devices.Backend.AUTOMATIC or (library := load()) is None:
        return False
    # Kernels on one thread would be slower than PyTorch on several.
    return library.is_threaded or torch.get_num_threads() == 1


def describe() -> str:
    """What does the arithmetic on the CPU and, if it is not the kernels, why. For people."""
    if devices.CHOICE is not devices.Backend.AUTOMATIC:
        return f"PyTorch alone (TORCH_ISVD_BACKEND={devices.CHOICE.value})"
    if (library := load()) is None:
        return f"PyTorch alone ({why_not_loaded()})"
    if not _is_on():
        return "PyTorch alone (the compiled kernels cannot share this PyTorch's threads)"
    instructions = _INSTRUCTIONS[library.vector_bytes] + " and AMX" * library.has_tiles
    return f"compiled kernels ({instructions})"


def vector_bytes() -> int:
    """The size of the vector registers that the kernels use."""
    library = load()
    assert library is not None
    return library.vector_bytes


def lanes(dtype: torch.dtype) -> int:
    """How many numbers a vector register holds."""
    return vector_bytes() // dtype.itemsize


def has_tiles() -> bool:
    """Whether the processor has a matrix unit for bfloat16 that the kernels can use."""
    library = load()
    return library is not None and library.has_tiles
