"""How many seconds the parts of a decomposition take. Only their ratios decide anything.

The CPU's figures are fitted by `python -m benchmarks.costs`, on an AMD Zen 3 and, for AVX-512 and
for a quick BLAS, on an Intel Xeon. Those for 16-byte vectors are estimates, and some terms of
`eigh_kernel` are set by hand. The accelerator's are not measured: they are the orders of
magnitude of a consumer card, where time goes to launches and to waits for the host.
"""

import functools
from typing import Any, NamedTuple

import torch

from .._kernels import library
from .._support import devices, processor

FITTED_THREADS = 2


class Factorization(NamedTuple):
    """An n x n matrix with k wanted vectors takes `once + square n² + cube n³ + vector k n²`."""

    once: float
    square: float
    cube: float
    vector: float = 0.0

    def seconds(self, side: int, count: int) -> float:
        return self.once + side * side * (self.square + self.cube * side + self.vector * count)


class Profile(NamedTuple):
    """One kind of device, in float32."""

    is_accelerator: bool
    operation: float
    """What each op costs beyond its arithmetic."""
    flop: float
    """In a large product."""
    reading: float
    """A product with a narrow block takes as long as if it had this many more rows."""
    block_flop: float
    """In orthonormalising and projecting narrow blocks."""
    each_block: float
    """What such work costs for each matrix of a batch, however small."""
    double: float
    """How many times as long float64 takes."""
    eigh: Factorization
    svd: Factorization
    eigh_kernel: Factorization | None = None
    batch_eigh_kernel: Factorization | None = None
    split_flop: float | None = None
    """In a product that goes by 16-bit halves, where there is a unit for that."""
    complex: float = 3
    """How many times as long complex numbers take. The kernels do four real products."""
    has_jacobi: bool = False
    """Whether the kernel for small SVDs is there, which takes complex matrices too."""
    batched_svd: Factorization | None = None
    """Of matrices up to 32 x 32, where those go in one call and larger ones do not."""
    looped_eigh: float = 0.0
    """What each matrix adds where `eigh` takes those past 32 x 32 one at a time."""
    threads: int = FITTED_THREADS
    """How many share the work. The times above are for `FITTED_THREADS`."""


CPU = Profile(
    False,
    operation=5e-6,
    flop=5.5e-12,
    reading=20,
    block_flop=1.5e-11,
    each_block=1e-5,
    double=1.8,
    eigh=Factorization(8e-7, 5e-8, 5e-11),
    svd=Factorization(1.4e-6, 1.3e-7, 7e-11),
)
"""PyTorch alone, with a BLAS that does not use the whole processor."""

# What changes with a BLAS that does, and what changes further if the processor has AVX-512.
_QUICK_BLAS: dict[str, Any] = {
    "eigh": Factorization(7e-7, 4.6e-8, 1e-11),
    "svd": Factorization(2e-6, 1.2e-7, 3e-11),
}
_WIDE_BLAS: dict[str, Any] = {"flop": 3.8e-12, "block_flop": 1.1e-11}

# What changes with the kernels, by the bytes in their vectors.
_ANY_KERNELS = {"complex": 4, "reading": 5, "each_block": 2e-6, "has_jacobi": True}
_KERNELS: dict[int, dict[str, Any]] = {
    16: {  # Large products go to the BLAS, and so keep its figures.
        **_ANY_KERNELS,
        "reading": CPU.reading,
        "eigh_kernel": Factorization(1e-6, 3e-9, 2e-11, 8e-11),
        "batch_eigh_kernel": Factorization(1e-8, 2e-9, 1e-11, 2e-10),
    },
    32: {
        **_ANY_KERNELS,
        "flop": 6.3e-12,
        "eigh_kernel": Factorization(1e-6, 2e-9, 1e-11, 4e-11),
        "batch_eigh_kernel": Factorization(1e-8, 1e-9, 5e-12, 1e-10),
    },
    64: {
        **_ANY_KERNELS,
        "flop": 3.6e-12,
        "block_flop": 1.1e-11,
        "double": 2.1,
        "eigh_kernel": Factorization(1e-6, 3e-9, 6e-12, 5.8e-11),
        "batch_eigh_kernel": Factorization(1e-8, 9e-10, 2.2e-12, 9e-11),
        "split_flop": 1.6e-12,
    },
}
ACCELERATOR = Profile(
    True,
    operation=1e-5,
    flop=1e-13,
    reading=64,
    block_flop=1e-12,
    each_block=1e-8,
    double=16,
    eigh=Factorization(1e-7, 4e-9, 5e-12),
    svd=Factorization(1e-3, 4e-8, 5e-11),  # Past 32 x 32 it takes one matrix at a time.
    batched_svd=Factorization(1e-7, 2e-9, 5e-11),
    # PyTorch's issue 174674 reports 914 ms for 500 matrices of side 100 before release 2.12.
    looped_eigh=1.8e-3 if torch.__version__ < "2.12" else 0.0,
)


@functools.cache
def cpu_profile(
    vector_bytes: int | None, threads: int = FITTED_THREADS, *, is_quick: bool, is_wide: bool
) -> Profile:
    """`vector_bytes` are those of the kernels, or `None` without them. The flags are the BLAS's."""
    blas = (_QUICK_BLAS | (_WIDE_BLAS if is_wide else {})) if is_quick else {}
    kernels = {} if vector_bytes is None else _KERNELS[vector_bytes]
    return CPU._replace(**blas | kernels, threads=threads)


def profile_for(dtype: torch.dtype, device: torch.device) -> Profile:
    if devices.is_accelerator(device):
        return ACCELERATOR
    return cpu_profile(
        library.vector_bytes() if library.serves(dtype, device) else None,
        torch.get_num_threads(),
        is_quick=processor.has_quick_blas(),
        is_wide=processor.has_wide_vectors(),
    )
