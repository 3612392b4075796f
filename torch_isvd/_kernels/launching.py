"""Packs checked tensors into jobs, and hands those to the library."""

import contextlib
import functools
import struct
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import cuts
from .loading import Kernel, load

_OUT_OF_MEMORY, _SOME_FAILED = 1, 2
_ABSENT = (0,) * 6
_DOUBLES = (torch.float64, torch.complex128)


class Job(NamedTuple):
    """One call of a kernel, as it is recorded."""

    packed: bytes
    operands: Sequence[Tensor | None]
    work: int
    grain: int


class _ThreadState(threading.local):
    jobs: list[Job] | None = None


_thread = _ThreadState()


@contextlib.contextmanager
def recording() -> Iterator[list[Job]]:
    """In this block, kernels are listed and not run, and no matrix is cut into parts."""
    try:
        _thread.jobs, cuts.THIS_THREAD.keeps_whole = [], True
        yield _thread.jobs
    finally:
        _thread.jobs, cuts.THIS_THREAD.keeps_whole = None, False


def operand_place(index: int) -> int:
    """Where a job's operand begins, in bytes."""
    return struct.calcsize(f"7q{'P5q' * index}")


def run(
    kernel: Kernel,
    *tensors: Tensor | None,
    batch: int,
    work: int,
    parts: int = 1,
    grain: int = 1,
    scalars: tuple[float, ...] = (),
) -> bool:
    """Run `kernel` on 3-dimensional tensors. Returns whether it succeeded on every matrix.

    The tensors and `scalars` are the kernel's arguments, in the order of its struct in c/job.h,
    which also explains `parts` and `grain`. A tensor whose first size is 1 is shared by the batch.
    `work` counts the multiply-adds, and decides how many threads take part.
    """
    first = None
    fields: list[int] = []
    for tensor in tensors:
        if tensor is None:
            fields += _ABSENT
            continue
        first = tensor if first is None else first
        (count, rows, columns), (batch_step, row_step, step) = tensor.shape, tensor.stride()
        # Only a result, which comes first, can hold several partial results for each matrix.
        fits = count == batch or count == 1 or (tensor is first and count % batch == 0)
        if not (fits and count * rows * columns):
            raise ValueError(f"{kernel.name} got shape {tuple(tensor.shape)} in a batch of {batch}")
        batch_step, step = batch_step if count > 1 else 0, step if columns > 1 else 1
        fields += (tensor.data_ptr(), rows, columns, batch_step, row_step, step)
    workers = cuts.threads_for(work)
    threads = max(torch.get_num_threads(), workers)
    assert first is not None
    header = (kernel, first.dtype in _DOUBLES, threads, workers, batch, parts, grain)
    job = _layout(kernel, len(tensors), len(scalars)).pack(*header, *fields, *scalars)
    if _thread.jobs is None:
        return start(job, tensors)
    _thread.jobs.append(Job(job, tensors, work, grain))
    return True


@functools.cache
def _layout(kernel: Kernel, operands: int, scalars: int) -> struct.Struct:
    """`Job` in c/job.h, with this kernel's arguments."""
    library = load()
    assert library is not None
    used = f"7q{'P5q' * operands}{scalars}d"
    if struct.calcsize(used) != library.used_bytes[kernel]:
        raise TypeError(f"{kernel.name} does not take {operands} operands and {scalars} scalars")
    return struct.Struct(f"{used}{library.job_bytes - struct.calcsize(used)}x")


def start(job: bytes, operands: Sequence[Tensor | None]) -> bool:
    """Run a packed job that points into `operands`. Returns whether no matrix failed."""
    library = load()
    assert library is not None
    return succeeded(library.run(job))


def succeeded(status: int) -> bool:
    if status & _OUT_OF_MEMORY:
        raise MemoryError("a compiled kernel could not allocate its workspace")
    return not status & _SOME_FAILED
