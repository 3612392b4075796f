"""Packs checked tensors into jobs, and hands those to the library."""

import functools
import struct
import threading
from collections.abc import Sequence

import torch
from torch import Tensor

from . import cuts
from .loading import Kernel, load

_OUT_OF_MEMORY, _SOME_FAILED = 1, 2
_ABSENT = (0,) * 6
_DOUBLES = (torch.float64, torch.complex128)


class Chain:
    """A context in which kernels wait, and then take `grain` matrices at a time through them all.

    Those matrices stay in one core's cache. Only views may be taken of a result until the context
    ends, and each kernel must have the same batch, with no matrix cut into parts.
    """

    def __init__(self, grain: int) -> None:
        self.grain, self.succeeded = grain, False
        self.jobs: list[bytes] = []
        self.operands: list[Tensor | None] = []  # This keeps their memory.

    def __enter__(self) -> "Chain":
        _thread.chain = self
        return self

    def __exit__(self, error: object, *_: object) -> None:
        _thread.chain = None
        self.succeeded = error is None and start(self.jobs, self.operands)


class _ThreadState(threading.local):
    chain: Chain | None = None


_thread = _ThreadState()


def run(
    kernel: Kernel,
    first: Tensor,
    *others: Tensor | None,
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
    tensors, chain = (first, *others), _thread.chain
    fields: list[int] = []
    for tensor in tensors:
        if tensor is None:
            fields += _ABSENT
            continue
        (count, rows, columns), (batch_step, row_step, step) = tensor.shape, tensor.stride()
        # Only a result, which comes first, can hold several partial results for each matrix.
        fits = count == batch or count == 1 or (tensor is first and count % batch == 0)
        if not (fits and count * rows * columns):
            raise ValueError(f"{kernel.name} got shape {tuple(tensor.shape)} in a batch of {batch}")
        batch_step, step = batch_step if count > 1 else 0, step if columns > 1 else 1
        fields += (tensor.data_ptr(), rows, columns, batch_step, row_step, step)
    grain, workers = grain if chain is None else chain.grain, cuts.threads_for(work)
    threads = max(torch.get_num_threads(), workers)
    header = (kernel, first.dtype in _DOUBLES, threads, workers, batch, parts, grain)
    job = _layout(kernel, len(tensors), len(scalars)).pack(*header, *fields, *scalars)
    if chain is None:
        return start([job], tensors)
    assert parts == 1
    chain.jobs.append(job)
    chain.operands += tensors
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


def start(jobs: Sequence[bytes], operands: Sequence[Tensor | None]) -> bool:
    """Run packed jobs that point into `operands`. Returns whether no matrix failed."""
    library = load()
    assert library is not None
    status = library.run(b"".join(jobs), len(jobs))
    if status & _OUT_OF_MEMORY:
        raise MemoryError("a compiled kernel could not allocate its workspace")
    return not status & _SOME_FAILED
