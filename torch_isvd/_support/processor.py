"""What this machine's processor and BLAS are good at."""

import contextlib
import functools
import platform
from pathlib import Path

import torch


@functools.cache
def has_quick_blas() -> bool:
    """Whether BLAS and LAPACK use the whole processor. MKL does that only on Intel's."""
    return not torch.backends.mkl.is_available() or "GenuineIntel" in _description()  # type: ignore[attr-defined]


@functools.cache
def has_wide_vectors() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def _description() -> str:
    """Text that names an x86 processor's maker."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as file:
        return file.read(256)  # The second line has it.
    return "GenuineIntel" if platform.system() == "Darwin" else platform.processor()
