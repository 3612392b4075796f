"""Fitting the work into `max_memory`, or refusing it before any is done.

docs/compression.md gives these formulas in words.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch

from ..._planning.memory import device_memory
from ..._support.checks import check_count
from .budget import Size
from .panels import PANELS

# The matrices of a moment's size that its decomposition holds at once: three in the working
# precision, and six that may be in double precision.
_DECOMPOSING = 15
_ISVD_COPIES = 8  # Of a weight: the stack, its promotion, and isvd's bases at a high rank.
_ISVD_BATCH = 2**30  # Larger batches of weights are no faster.


@dataclass(frozen=True)
class Need:
    """Bytes for one weight."""

    moments: int
    """Held while it is calibrated."""
    work: int
    """Held, beside that, while it is decomposed or its factors are formed."""
    isvd: int
    """To decompose the weight itself, which is faster for low ranks than its Gram matrix."""

    @classmethod
    def of(cls, size: Size, rank: int, itemsize: int) -> "Need":
        groups, rows, columns = size.shape
        short, long = sorted((rows, columns))
        square = groups * short**2 * itemsize
        panel = groups * short * max(short, long // PANELS) * itemsize
        factors = groups * rank * (rows + columns) * itemsize
        forming = (3 if size.pivot else 2) * factors + 2 * square
        work = max(_DECOMPOSING * square, forming, 4 * panel) + 2 * panel
        whole = groups * rows * columns * itemsize
        if size.is_adapter:  # The error is formed on each use, from both weights.
            work += 3 * whole
        return cls(3 * square, work, _ISVD_COPIES * whole)


@dataclass(frozen=True)
class MemoryPlan:
    limit: int
    work: int
    """Set aside for whichever weight is being worked on."""
    rounds: list[list[str]]
    """The weights that are calibrated together, in one pass over the batches."""
    spare: int
    """What is left for things that could otherwise wait in temporary files."""


def least_bytes(needs: Iterable[Need], *, calibrated: bool) -> int:
    return max((need.work + calibrated * need.moments for need in needs), default=0)


def plan_memory(
    needs: Mapping[str, Need], max_memory: int | None, device: torch.device, *, calibrated: bool
) -> MemoryPlan:
    least = least_bytes(needs.values(), calibrated=calibrated)
    if max_memory is None:
        # Half of what is free is left to the activations, unless the work cannot do without it.
        free = free_bytes(device)
        limit, source = min(max(free // 2, least), free), f"{device} has only {free:,} free"
    else:
        limit = check_count("max_memory", max_memory, 1)
        source = f"max_memory is {limit:,}"
    if least > limit:
        name = max(needs, key=lambda name: least_bytes([needs[name]], calibrated=calibrated))
        raise MemoryError(
            f"{name} needs {least:,} bytes of working memory, but {source}; "
            "raise max_memory, or exclude that layer"
        )
    rounds: list[list[str]] = []
    held = work = most = 0
    for name, need in needs.items() if calibrated else ():
        if not rounds or held + need.moments + max(work, need.work) > limit:
            rounds.append([])
            held = work = 0
        rounds[-1].append(name)
        held, work = held + need.moments, max(work, need.work)
        most = max(most, held + work)
    work = least_bytes(needs.values(), calibrated=False)
    work = max(work, min(limit // 2, sum(need.isvd for need in needs.values()), _ISVD_BATCH))
    return MemoryPlan(limit, work, rounds, limit - max(most, work))


def free_bytes(device: torch.device) -> int:
    """What the device could allocate now; where that is unknown, what the host could."""
    if device.type in ("cuda", "xpu"):
        backend = getattr(torch, device.type)
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return backend.mem_get_info(device)[0] + cached
    try:
        free = _field(Path("/proc/meminfo"), "MemAvailable:") * 1024
    except (OSError, ValueError):  # Not Linux: guess that half of the memory is free.
        return device_memory(torch.device("cpu")) // 2
    try:  # A container's limit.
        group = Path("/sys/fs/cgroup")
        limit = int((group / "memory.max").read_text())
        return min(free, limit - _field(group / "memory.stat", "anon"))
    except (OSError, ValueError):
        return free


def _field(file: Path, name: str) -> int:
    words = file.read_text().split()
    return int(words[words.index(name) + 1])
