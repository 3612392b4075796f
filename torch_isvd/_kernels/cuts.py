"""How the kernels' work is cut among threads, and the constants that decide it.

Each part of a matrix has a fixed cost in time and memory, so the size of the work limits the number
of parts, and more threads only choose among the cuts that the size allows. The choices depend on
sizes and the thread count alone, so that a call repeats its result. benchmarks/threads.py
simulates their effect.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator

import torch

_THREADED_WORK = 2**17  # In multiply-adds: about the 5 µs that waking a thread takes.
WORK_PER_THREAD = 2**19  # With less, a further thread mostly competes for the queue of tasks.
_BYTES_PER_THREAD = 1_250_000  # What further parts may take: under 1.5 MB with a thread's stack.
_TASKS_PER_THREAD = 4  # With more matrices than this for each thread, few threads idle at the end.

# `PART_COLUMNS` in c/tuning.h is one of these. A matrix of at most the second is not cut.
_PART_COLUMNS = (64, 96)
# A part's fixed cost, as the number of columns whose arithmetic takes as long. These are estimates
# from the passes over memory that a part makes, at about 32 multiply-adds for each entry and pass.
PACKING = 32  # `multiply` packs its block.
# `multiply_twice` also writes a partial result, which is then summed. By width, it took 60 to 155.
PACKING_AND_SUM = 128
_GRAM_SUM = 200  # The same for `gram`, where one column's arithmetic is a quarter as much.
COLUMNS_PER_COST = 4  # A part has this many times its fixed cost, so the work grows by a quarter.

_GRAM_STRIP = 48  # A multiple of `GRAM_STRIP` in c/tuning.h for every instruction set.
GRAM_BLOCK = 96  # Smaller blocks would spend over a quarter of their time on packing.
_GRAM_GROWTH = 1.35  # What blocks and slices together may multiply the work by.

_STAGED_SIDE = 192  # On a shorter side, an eigenproblem takes little longer than five launches.
_TEAM_SIDE = 768  # On a shorter side, the reduction's two barriers a row cost what threads save.
ROWS_PER_MEMBER = 192  # With fewer, summing the members' partial products takes over.


class _ThreadState(threading.local):
    keeps_whole = False
    """While a program is recorded, each matrix stays on one thread."""
    spare_bytes = math.inf
    """What a memory limit leaves for parts past the second."""


THIS_THREAD = _ThreadState()


@contextlib.contextmanager
def within(spare_bytes: float) -> Iterator[None]:
    """In this block, cutting a matrix into more than two parts may take only so much memory."""
    try:
        THIS_THREAD.spare_bytes = max(spare_bytes, 0)
        yield
    finally:
        THIS_THREAD.spare_bytes = math.inf


def threads_for(work: int) -> int:
    """How many of PyTorch's threads this many multiply-adds are worth."""
    if work <= _THREADED_WORK or THIS_THREAD.keeps_whole:
        return 1
    return min(torch.get_num_threads(), max(2, work // WORK_PER_THREAD))


def column_slices(batch: int, columns: int, threads: int, fixed_cost: int, part_bytes: int) -> int:
    """Into how many slices of columns to cut each matrix, if each slice takes `part_bytes`."""
    return _column_slices(batch, columns, threads, fixed_cost, part_bytes, THIS_THREAD.spare_bytes)


@functools.lru_cache(1024)
def _column_slices(
    batch: int, columns: int, threads: int, fixed_cost: int, part_bytes: int, spare: float
) -> int:
    if _stays_whole(batch, threads) or columns <= _PART_COLUMNS[1]:
        return 1
    if threads == 2:
        return 2

    def duration(slices: int) -> int:
        share = _ceil(columns, slices * _PART_COLUMNS[0]) * _PART_COLUMNS[0]
        return _ceil(batch * slices, threads) * (min(share, columns) + fixed_cost)

    most = _most_slices(batch, columns, threads, fixed_cost, part_bytes, spare)
    return min(range(1, most + 1), key=duration)


def gram_cut(batch: int, side: int, columns: int, threads: int, itemsize: int) -> tuple[int, int]:
    """The number of slices of columns, and the side of the square blocks of the result.

    Each slice needs a partial result, and blocks need none.
    """
    return _gram_cut(batch, side, columns, threads, itemsize, THIS_THREAD.spare_bytes)


@functools.lru_cache(1024)
def _gram_cut(
    batch: int, side: int, columns: int, threads: int, itemsize: int, spare: float
) -> tuple[int, int]:
    part_bytes = 2 * side * side * itemsize
    plain = _column_slices(batch, columns, threads, _GRAM_SUM, part_bytes, spare), side
    if threads <= 2 or _stays_whole(batch, threads):
        return plain

    def work(slices: int, block: int) -> float:
        """For one matrix. Each block packs its own strips of A."""
        return side**2 / 2 * (columns + _GRAM_SUM * slices) * (1 + PACKING / block)

    def duration(cut: tuple[int, int]) -> float:
        slices, block = cut
        longest = work(*cut) / slices * min(1, 2 * (block / side) ** 2)
        if block == side:
            return _ceil(batch * slices, threads) * longest
        return max(longest, batch * work(*cut) / threads + longest / 2)

    blocks = {
        _ceil(side, across * _GRAM_STRIP) * _GRAM_STRIP
        for across in range(2, side // GRAM_BLOCK + 1)
    }
    most = _most_slices(batch, columns, threads, _GRAM_SUM, part_bytes, spare)
    cuts = [(slices, block) for slices in range(1, most + 1) for block in sorted(blocks)]
    allowed = _GRAM_GROWTH * work(1, side)
    return min([plain, *(cut for cut in cuts if work(*cut) <= allowed)], key=duration)


def gram_blocks(side: int, block_side: int) -> int:
    """How many blocks cover one triangle."""
    across = _ceil(side, block_side)
    return across * (across + 1) // 2


def is_staged(batch: int, side: int, threads: int) -> bool:
    """Whether to spread each eigenproblem over several threads."""
    return side >= _STAGED_SIDE and threads >= 2 * batch


def team_size(batch: int, side: int, threads: int) -> int:
    """How many threads reduce each matrix. A team takes the matrices one after another."""
    members = min(threads, side // ROWS_PER_MEMBER)
    return members if side >= _TEAM_SIDE and members >= 2 * batch else 1


def group_parts(batch: int, count: int, lanes: int, threads: int) -> int:
    """Into how many parts to cut `count` eigenvalues or vectors, which go `lanes` at a time."""
    return max(1, min(_ceil(count, lanes), threads // batch))


def _stays_whole(batch: int, threads: int) -> bool:
    return batch % threads == 0 or batch > _TASKS_PER_THREAD * threads


def _most_slices(
    batch: int, columns: int, threads: int, fixed_cost: int, part_bytes: int, spare: float
) -> int:
    """Two slices are always allowed. More must pay their fixed cost, and fit the memory."""
    spare_bytes = int(min(threads * _BYTES_PER_THREAD + 2 * part_bytes, spare))
    affordable = 2 + spare_bytes // max(batch * part_bytes, 1)
    return max(2, min(threads, columns // (COLUMNS_PER_COST * fixed_cost), affordable))


def _ceil(count: int, unit: int) -> int:
    return -(-count // unit)
