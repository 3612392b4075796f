"""The process's peak resident memory, on Linux. PyTorch's profiler is too slow for long runs."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from pathlib import Path


def _status(name: str) -> int:
    words = Path("/proc/self/status").read_text().split()
    return 1024 * int(words[words.index(f"{name}:") + 1])


@contextlib.contextmanager
def resident_growth() -> Iterator[Callable[[], int]]:
    """Gives a function for the most bytes by which the process has grown since the block began."""
    ctypes.CDLL(None).malloc_trim(0)  # Or memory freed earlier would be reused unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _status("VmRSS")
    yield lambda: _status("VmHWM") - before
