"""Fitting an attempt into memory, or refusing the work before any of it is done."""

import functools
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import torch

from .attempt import Attempt, Route, Start
from .options import Options
from .problem import Problem

_GROUP_BYTES = 2**31  # Without a limit from the caller, larger groups only crowd the machine.
_CPU_CHUNK_ENTRIES = 2**23  # A chunk of the batch that stays in the last cache through all steps.
_ACCELERATOR_CHUNK_ENTRIES = 2**28
_MAX_CHUNK = 2**17
_CORE_COPIES = 12  # Of a projected matrix: `eigh` in doubled precision, with LAPACK's workspace.


def fitted(
    attempt: Attempt, problem: Problem, rank: int, sketches: int, limit: int
) -> Attempt | None:
    """`attempt` with as large a basis as fits in `limit` bytes, or `None` if none does."""
    if attempt.route is Route.DOUBLED_SVD:  # It takes the matrices a few at a time.
        return attempt if working_bytes(attempt, problem, rank, sketches) <= limit else None
    least = _least_capacity(attempt, problem, rank)
    if problem.batch * working_bytes(attempt, problem, rank, sketches) > limit:
        attempt = attempt._replace(keeps_images=False)
    for capacity in range(max(attempt.capacity, least), least - 1, -1):
        smaller = attempt._replace(capacity=capacity)
        if problem.batch * working_bytes(smaller, problem, rank, sketches) <= limit:
            return smaller
    return None


def refusal(
    attempts: Iterable[Attempt], problem: Problem, options: Options, sketches: int, limit: int
) -> MemoryError:
    """The error for when none of `attempts` fits."""
    rank = options.rank
    smallest = (
        attempt._replace(capacity=_least_capacity(attempt, problem, rank), keeps_images=False)
        for attempt in attempts
        if attempt.start in (Start.COLD, Start.JOINED)
    )
    needed = problem.batch * min(working_bytes(x, problem, rank, sketches) for x in smallest)
    source = "max_memory allows" if options.max_memory else "the device can spare"
    return MemoryError(
        f"rank {rank} of {problem.rows} x {problem.columns} needs at least {needed} bytes "
        f"({needed / 2**20:,.1f} MiB) of working memory, but {source} {limit}; "
        "raise max_memory, or lower rank or oversample"
    )


def _least_capacity(attempt: Attempt, problem: Problem, rank: int) -> int:
    """A restart keeps at least the wanted Ritz vectors, and must have room for a step."""
    if attempt.route is not Route.LANCZOS:
        return attempt.capacity
    kept = attempt.width if attempt.width >= rank else rank + attempt.width // 2 + 1
    return min(kept + attempt.width, problem.rows)


def working_bytes(attempt: Attempt, problem: Problem, rank: int, sketches: int) -> int:
    """What one matrix needs when its sketches go through A one at a time."""
    rows, columns, size = problem.rows, problem.columns, attempt.capacity
    if attempt.route is Route.DOUBLED_SVD:
        doubled = torch.promote_types(problem.dtype, torch.float64)
        return (8 * rows**2 + 6 * rows * columns) * doubled.itemsize
    if attempt.route.is_direct:  # Copies of G and LAPACK's workspace; or of A, for its SVD.
        squares = {Route.GRAM: 6, Route.DOUBLED_GRAM: _CORE_COPIES, Route.SVD: 8}[attempt.route]
        copies = 4 * rows * columns if attempt.route is Route.SVD else 0
        return (squares * rows**2 + copies) * problem.dtype.itemsize + _block_bytes(rank, problem)
    tree = 2 * _levels(sketches, 2) * attempt.width * rows
    basis = size * (2 * (rows + attempt.keeps_images * columns) + _CORE_COPIES * size)
    return (
        _block_bytes(max(attempt.width, rank), problem) + max(tree, basis) * problem.dtype.itemsize
    )


class Grouping(NamedTuple):
    """How many sketches are held at once."""

    group: int
    """Those that go through A in one product."""
    held: int
    """Bases integrated together. Below N, averages of groups are averaged in turn."""


def sketch_grouping(
    problem: Problem, width: int, sketches: int, limit: int, *, fills_limit: bool
) -> Grouping:
    """The most that fit in `limit` bytes."""
    entry = problem.batch * problem.dtype.itemsize
    sketch = problem.batch * _block_bytes(width, problem)

    def stored(held: int) -> int:
        """The bases kept on all levels of the averaging tree, and their Gram matrix."""
        bases = held * _levels(sketches, held) * width * problem.rows
        return entry * (bases + 2 * min(held * width, problem.rows) ** 2)

    fitting = (count for count in range(sketches, 2, -1) if stored(count) + sketch <= limit)
    held = next(fitting, min(2, sketches))
    spare = limit - stored(held)
    group = (spare if fills_limit else min(spare, _GROUP_BYTES)) // sketch
    return Grouping(min(max(group, 1), held), held)


def chunk_size(problem: Problem, working: int, limit: int) -> int:
    """How many dense matrices to take at once, when each needs `working` bytes."""
    entries = _ACCELERATOR_CHUNK_ENTRIES if problem.profile.is_accelerator else _CPU_CHUNK_ENTRIES
    by_cache, by_memory = entries // (problem.rows * problem.columns), min(limit, _GROUP_BYTES)
    most = max(1, min(by_cache, by_memory // working, _MAX_CHUNK))
    return math.ceil(problem.batch / math.ceil(problem.batch / most))


def _block_bytes(width: int, problem: Problem) -> int:
    """A block on each side, with the copies made while it is orthonormalised."""
    return 4 * width * (problem.rows + problem.columns) * problem.dtype.itemsize


def _levels(count: int, fan: int) -> int:
    return 1 if count <= fan else 1 + _levels(math.ceil(count / fan), fan)


def device_memory(device: torch.device) -> int:
    """Most of the device's memory. Not what is free now, or results would vary from run to run."""
    total = 2**62
    if device.type == "cpu":
        total = min(_physical_memory(), _container_limit())
    elif device.type == "cuda" and torch.cuda.is_available():
        total = torch.cuda.get_device_properties(device).total_memory
    elif device.type == "xpu" and torch.xpu.is_available():
        total = torch.xpu.get_device_properties(device).total_memory
    elif device.type == "mps" and torch.mps.is_available():
        total = torch.mps.recommended_max_memory()
    return total * 3 // 4


@functools.cache
def _physical_memory() -> int:
    if not hasattr(os, "sysconf"):
        return 2**62
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@functools.cache
def _container_limit() -> int:
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):  # No control group, or "max".
        return 2**62
