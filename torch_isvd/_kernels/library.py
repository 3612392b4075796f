"""Loads the compiled library, and hands it checked tensors."""

import ctypes
import enum
import functools
import importlib.util
import struct
import threading
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._support import devices

_OUT_OF_MEMORY, _SOME_FAILED = 1, 2
# `Job` in c/job.h, for each number of operands.
_JOBS = [struct.Struct(f"6q3d{'P5q' * count}{48 * (8 - count)}x") for count in range(9)]
_THREADED_WORK = 2**17  # In multiply-adds: about the 5 µs that waking a thread takes.
_DTYPES = (torch.float32, torch.float64)
_ABSENT = (0,) * 6
_INSTRUCTIONS = {16: "portable", 32: "AVX2", 64: "AVX-512"}


class Kernel(enum.IntEnum):
    """In the order of the table in c/kernels.h."""

    MULTIPLY = 0
    MULTIPLY_TWICE = 1
    GRAM = 2
    ORTHONORMALIZE = 3
    FIX_SIGNS = 4
    SMALL_EIGH = 5
    EIGH = 6
    BATCH_EIGH = 7
    SOLVE_SHIFTED = 8
    SOLVE_DISCARDED = 9
    SMALL_SOLVE_DISCARDED = 10
    SPLIT_TWICE = 11


class Chain:
    """A context in which kernels wait, and then take `grain` matrices at a time through them all.

    Those matrices stay in one core's cache. Only views may be taken of a result until the context
    ends, and each kernel must have the same batch, with no matrix cut into parts.
    """

    def __init__(self, grain: int) -> None:
        self.grain, self.succeeded = grain, False
        self.jobs: list[bytes] = []
        self.operands: list[Sequence[Tensor | None]] = []  # This keeps their memory.

    def __enter__(self) -> "Chain":
        _thread.chain = self
        return self

    def __exit__(self, error: object, *_: object) -> None:
        _thread.chain = None
        self.succeeded = error is None and _start(b"".join(self.jobs), len(self.jobs))


class _ThreadState(threading.local):
    chain: Chain | None = None


_thread = _ThreadState()


class Library:
    """The library at `path`, set to use PyTorch's threads and vectors of up to `most_bytes`."""

    def __init__(self, path: str, *, most_bytes: int = 64) -> None:
        compiled, parallel = ctypes.CDLL(path), _parallel_function()
        if ctypes.c_int64.in_dll(compiled, "isvd_job_bytes").value != _JOBS[0].size:
            raise ValueError("the library was built from other sources")
        self.is_threaded = parallel is not None
        self.vector_bytes = compiled.isvd_configure(parallel, most_bytes)
        self._ask_for_tiles = compiled.isvd_ask_for_tiles
        self.run = compiled.isvd_run
        self.run.argtypes = [ctypes.c_char_p, ctypes.c_int]

    @functools.cached_property
    def has_tiles(self) -> bool:
        return self.vector_bytes == 64 and bool(self._ask_for_tiles())


def _parallel_function() -> ctypes.c_void_p | None:
    """`GOMP_parallel`, from whichever OpenMP library PyTorch is linked to."""
    for path in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"):
        try:
            return ctypes.cast(ctypes.CDLL(str(path)).GOMP_parallel, ctypes.c_void_p)
        except (OSError, AttributeError):
            continue
    return None


@functools.cache
def load() -> Library | None:
    """`None` if the package was installed without a compiler."""
    spec = importlib.util.find_spec(f"{__package__}._compiled")
    try:
        return Library(spec.origin) if spec and spec.origin else None
    except (OSError, ValueError):  # It was built for another machine, or before an update.
        return None


def serves(dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the kernels are in use for tensors of this kind."""
    return dtype in _DTYPES and device.type == "cpu" and _is_on()


def takes(*tensors: Tensor) -> bool:
    """Whether the kernels may read these tensors' memory as their values."""
    dtype = tensors[0].dtype
    for tensor in tensors:
        if tensor.dtype != dtype or not tensor.is_cpu or tensor.is_neg():
            return False
        if type(tensor) is not Tensor or not tensor.data_ptr():
            return False
    return dtype in _DTYPES and _is_on()


def _is_on() -> bool:
    if devices.CHOICE is not devices.Backend.AUTOMATIC or (library := load()) is None:
        return False
    return library.is_threaded or torch.get_num_threads() == 1  # Or PyTorch's threads would win.


def describe() -> str:
    """What does the arithmetic on the CPU, for people."""
    if devices.CHOICE is not devices.Backend.AUTOMATIC:
        return f"PyTorch alone (TORCH_ISVD_BACKEND={devices.CHOICE.value})"
    if (library := load()) is None:
        return "PyTorch alone (the compiled kernels were not built)"
    if not _is_on():
        return "PyTorch alone (the compiled kernels cannot share this PyTorch's threads)"
    instructions = _INSTRUCTIONS[library.vector_bytes] + " and AMX" * library.has_tiles
    return f"compiled kernels ({instructions})"


def lanes(dtype: torch.dtype) -> int:
    """How many numbers a vector register holds."""
    library = load()
    assert library is not None
    return library.vector_bytes // dtype.itemsize


def has_tiles() -> bool:
    """Whether the processor has a matrix unit for bfloat16 that the kernels can use."""
    library = load()
    return library is not None and library.has_tiles


def threads_for(work: int) -> int:
    return torch.get_num_threads() if work > _THREADED_WORK else 1


def run(
    kernel: Kernel,
    first: Tensor,
    *others: Tensor | None,
    batch: int,
    work: int,
    parts: int = 1,
    grain: int = 1,
    numbers: tuple[float, float, float] = (0.0, 0.0, 0.0),
) -> bool:
    """Run `kernel` on 3-dimensional tensors. Returns whether it succeeded on every matrix.

    A tensor whose first size is 1 is shared by the batch. `work` counts the multiply-adds.
    c/job.h explains `parts` and `grain`.
    """
    tensors, chain = (first, *others), _thread.chain
    fields: list[int] = []
    for tensor in tensors:
        if tensor is None:
            fields += _ABSENT
            continue
        (count, rows, columns), (batch_step, row_step, step) = tensor.shape, tensor.stride()
        if (count != batch and count not in (1, batch * parts)) or not count * rows * columns:
            raise ValueError(f"{kernel.name} got shape {tuple(tensor.shape)} in a batch of {batch}")
        batch_step, step = batch_step if count > 1 else 0, step if columns > 1 else 1
        fields += (tensor.data_ptr(), rows, columns, batch_step, row_step, step)
    grain = grain if chain is None else chain.grain
    header = (kernel, first.dtype is torch.float64, threads_for(work), batch, parts, grain)
    job = _JOBS[len(tensors)].pack(*header, *numbers, *fields)
    if chain is None:
        return _start(job, 1)
    assert parts == 1
    chain.jobs.append(job)
    chain.operands.append(tensors)
    return True


def _start(jobs: bytes, count: int) -> bool:
    library = load()
    assert library is not None
    status = library.run(jobs, count)
    if status & _OUT_OF_MEMORY:
        raise MemoryError("a compiled kernel could not allocate its workspace")
    return not status & _SOME_FAILED
