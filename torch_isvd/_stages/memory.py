"""Fitting a plan into memory, or refusing it before any work is done."""

import functools
import math
import os
from dataclasses import dataclass
from pathlib import Path

import torch

from .._linalg.precision import working_dtype
from .._matrices.base import Matrix
from .options import Options
from .plan import KRYLOV_DEPTH, Plan, Route

_GROUP_BYTES = 2**31  # Without a limit from the caller, larger groups only crowd the machine.
_CHUNK_ENTRIES = {"cpu": 2**23}  # A chunk that stays in cache; other devices want far more.
_DEVICE_CHUNK_ENTRIES = 2**28
_MAX_CHUNK = 16384


@dataclass(frozen=True)
class Budget:
    """How much of a plan is held at once."""

    group: int
    """Sketches that go through A in one product."""
    held: int
    """Bases integrated together. Below N, averages of groups are averaged in turn."""
    depth: int
    """Krylov steps before a restart."""


def make_budget(A: Matrix, plan: Plan, options: Options) -> Budget:
    """The most that fits in the limit. Raises `MemoryError` if the least does not."""
    limit = options.max_memory or device_memory(A.device)
    basis = A.batch * plan.width * A.rows * A.dtype.itemsize
    sketch = A.batch * _sketch_bytes(plan.width, A.rows, A.columns, A.dtype)
    needed = A.batch * least_bytes(plan, A.rows, A.columns, A.dtype)
    if needed > limit:
        source = "max_memory allows" if options.max_memory else f"{A.device} can spare"
        raise MemoryError(
            f"rank {options.rank} of {A.rows} x {A.columns} needs at least {needed} bytes "
            f"({needed / 2**20:,.1f} MiB) of working memory, but {source} {limit}; "
            "raise max_memory, or lower rank or oversample"
        )

    def stored(held: int) -> int:
        """The bases kept on all levels of the averaging tree, and their Gram matrix."""
        gram = 2 * min(held * plan.width, A.rows) ** 2 * A.batch * A.dtype.itemsize
        return held * _levels(plan.sketches, held) * basis + gram

    fitting = (n for n in range(plan.sketches, 2, -1) if stored(n) + sketch <= limit)
    held = next(fitting, min(2, plan.sketches))
    spare = limit - stored(held)
    group = (spare if options.max_memory else min(spare, _GROUP_BYTES)) // sketch
    depth = max(n for n in range(1, KRYLOV_DEPTH + 1) if n == 1 or (
        sketch + A.batch * _krylov_bytes(n, plan.width, A.rows, A.dtype) <= limit
    ))  # fmt: skip
    return Budget(min(max(group, 1), held), held, depth)


def least_bytes(plan: Plan, rows: int, columns: int, dtype: torch.dtype) -> int:
    """The working memory that one matrix needs when nothing is held that need not be."""
    tree = 2 * _levels(plan.sketches, 2) * plan.width * rows * dtype.itemsize
    gram = 2 * rows**2 * dtype.itemsize if plan.route is Route.FILTER else 0
    small = _krylov_bytes(1, plan.width, rows, dtype)
    return _sketch_bytes(plan.width, rows, columns, dtype) + tree + gram + small


def chunk_size(A: torch.Tensor, route: Route | None, working: int, limit: int | None) -> int:
    """How many dense matrices to take at once, when each needs `working` bytes."""
    entries = _CHUNK_ENTRIES.get(A.device.type, _DEVICE_CHUNK_ENTRIES)
    if route is Route.LANCZOS and A.is_cpu and A.dtype == working_dtype(A.dtype):
        entries *= 4  # It has many small steps to share out, and its products mind the cache.
    by_memory = (limit or _GROUP_BYTES) // max(working, 1)
    return max(1, min(entries // max(A.shape[-2:].numel(), 1), by_memory, _MAX_CHUNK))


def comfortable_bytes(plan: Plan, rows: int, columns: int, dtype: torch.dtype) -> int:
    """The working memory with which one matrix needs no grouping."""
    sketches = 2 * plan.sketches * _sketch_bytes(plan.width, rows, columns, dtype)
    krylov = _krylov_bytes(KRYLOV_DEPTH, plan.width, rows, dtype)
    return least_bytes(plan, rows, columns, dtype) + sketches + krylov


def _sketch_bytes(width: int, rows: int, columns: int, dtype: torch.dtype) -> int:
    """A block on each side, with the copies made while it is orthonormalised."""
    return 4 * width * (rows + columns) * dtype.itemsize


def _krylov_bytes(depth: int, width: int, rows: int, dtype: torch.dtype) -> int:
    size = min((depth + 1) * width, rows)
    return size * (rows + 12 * size) * dtype.itemsize


def _levels(count: int, fan: int) -> int:
    return 1 if count <= fan else 1 + _levels(math.ceil(count / fan), fan)


def device_memory(device: torch.device) -> int:
    """Most of the device's memory. Not what is free now, or results would vary from run to run."""
    total = 2**62
    if device.type == "cuda" and torch.cuda.is_available():
        total = torch.cuda.get_device_properties(device).total_memory
    elif device.type == "cpu" and hasattr(os, "sysconf"):
        total = min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), _container_limit())
    return total * 3 // 4


@functools.cache
def _container_limit() -> int:
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # No control group, or "max".
        return 2**62
