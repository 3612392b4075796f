"""What this machine's processor and BLAS are good at."""

import contextlib
import functools
import platform
from pathlib import Path

import torch

from .torch_private import cpu_supports


@functools.cache
def has_quick_blas() -> bool:
    """Whether BLAS and LAPACK use the whole processor. MKL does that only on Intel's."""
    return not torch.backends.mkl.is_available() or "GenuineIntel" in _description()  # type: ignore[attr-defined]


@functools.cache
def has_wide_vectors() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def is_quicker_in_bfloat16() -> bool:
    """Whether PyTorch's bfloat16 products are well ahead of its float32 ones.

    oneDNN runs them, on Intel's AMX or on AVX512-BF16. The latter does twice the arithmetic of
    float32 in a cycle on AMD's processors, but not on all of Intel's.
    """
    if not (torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled):
        return False
    is_amd = "AuthenticAMD" in _description()
    return cpu_supports("amx_tile") or (is_amd and cpu_supports("avx512_bf16"))


def _description() -> str:
    """Text that names an x86 processor's maker."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as file:
        return file.read(256)  # The second line has it.
    return "GenuineIntel" if platform.system() == "Darwin" else platform.processor()
