"""Kernel calls that are recorded once for given shapes, and then run with one call into C.

A program needs no Python between its kernels. Each thread takes a few matrices through all of them,
so the intermediate results stay in its cache, and the whole batch never needs room for them.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import cuts, launching
from .launching import Job
from .loading import load

_HEADER = struct.Struct("7q")  # `Program` in c/program.c.
_BINDING = struct.Struct("4q")
_WORKSPACE = -1
_CACHE_LINE = 64
_SHARE_BYTES = 2**17  # Of matrices that a thread takes at once. Fewer would show each job's set-up.
_SHARES_PER_WORKER = 4  # Several, so that a delayed thread holds up little.

Steps = Callable[..., Sequence[Tensor]]
"""A function of tensors that only calls kernels, allocates, and takes views. It returns new tensors
whose first dimension is the flat batch."""


class Layout(NamedTuple):
    """All that a program depends on in one of its inputs."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, tensor: Tensor) -> "Layout":
        return cls(tensor.shape, tensor.stride(), tensor.dtype)

    def example(self) -> Tensor:
        return torch.empty_strided(self.shape, self.strides, dtype=self.dtype, device="meta")


class Program:
    """`steps` for CPU tensors of these layouts, and for the present number of threads.

    Each result gets `batch_shape` in place of its first dimension.
    """

    def __init__(self, steps: Steps, layouts: Sequence[Layout], batch_shape: Sequence[int]) -> None:
        inputs = [layout.example() for layout in layouts]
        with launching.recording() as jobs:
            results = steps(*inputs)
        self.steps, self._library = steps, load()
        self.results = [((*batch_shape, *x.shape[1:]), x.dtype) for x in results]
        self.packed = _packed(jobs, [*inputs, *results], math.prod(batch_shape))
        self._pointers = struct.Struct(f"{len(inputs) + len(results)}P")

    def __call__(self, *inputs: Tensor) -> tuple[list[Tensor], bool]:
        """The results, and whether every kernel succeeded on every matrix."""
        assert self._library is not None
        new = inputs[0].new_empty
        results = [new(shape, dtype=dtype) for shape, dtype in self.results]
        pointers = self._pointers.pack(*[x.data_ptr() for x in (*inputs, *results)])
        return results, launching.succeeded(self._library.run_program(self.packed, pointers))


def _packed(jobs: list[Job], tensors: list[Tensor], batch: int) -> bytes:
    """The program for c/program.c. `tensors` are those that the caller will pass."""
    operands = [
        (number * len(job.packed) + launching.operand_place(index), x, x.untyped_storage())
        for number, job in enumerate(jobs)
        for index, x in enumerate(job.operands)
        if x is not None
    ]
    given = {id(x.untyped_storage()): index for index, x in enumerate(tensors)}
    sizes = {id(storage): storage.nbytes() // batch for _, _, storage in operands}
    workers = cuts.threads_for(sum(job.work for job in jobs))
    share = _share(batch, workers, max(job.grain for job in jobs), sum(sizes.values()))
    starts, workspace = {}, 0
    for key in [key for key in sizes if key not in given]:
        starts[key] = workspace
        workspace += math.ceil(sizes[key] * share / _CACHE_LINE) * _CACHE_LINE
    bindings = [
        _BINDING.pack(
            place,
            given.get(id(storage), _WORKSPACE),
            starts.get(id(storage), 0) + int(x.storage_offset()) * x.itemsize,
            x.stride(0) * x.itemsize,
        )
        for place, x, storage in operands
    ]
    threads, workers = torch.get_num_threads(), min(workers, math.ceil(batch / share))
    header = _HEADER.pack(len(jobs), len(bindings), batch, threads, workers, share, workspace)
    return b"".join([header, *(job.packed for job in jobs), *bindings])


def _share(batch: int, workers: int, grain: int, matrix_bytes: int) -> int:
    """How many matrices a thread takes at a time. A `grain` of them fills the vector lanes."""
    if workers == 2 and batch <= grain:  # Two half-width vectors take less time than a whole one.
        return math.ceil(batch / 2)
    most = min(_SHARE_BYTES // matrix_bytes, batch // (_SHARES_PER_WORKER * workers))
    return min(max(most // grain, 1) * grain, batch)
