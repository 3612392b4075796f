"""How many seconds the parts of a decomposition take. Only their ratios decide anything.

The CPU's figures are fitted by `python -m benchmarks.costs`, on two cores of an AMD Zen 3 and, for
AVX-512, of an Intel Xeon. The accelerator's are not measured: they are the orders of magnitude of a
consumer card, where time goes to launches and to waits for the host.
"""

import enum
from typing import NamedTuple

import torch

from .._kernels import calls, library
from .._kernels.library import Kernel
from .._linalg.small import kernel_pays
from .._support import devices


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
CPU_WITH_KERNELS = CPU._replace(
    flop=6.3e-12,
    reading=5,
    each_block=2e-6,
    eigh_kernel=Factorization(1e-6, 2e-9, 1e-11, 6e-11),
    batch_eigh_kernel=Factorization(1e-8, 1e-9, 5e-12, 1e-10),
)
# The same two with AVX-512.
WIDE_CPU = CPU._replace(
    flop=3.8e-12,
    block_flop=1.1e-11,
    eigh=Factorization(7e-7, 4.6e-8, 1e-11),
    svd=Factorization(1.4e-6, 9e-8, 3e-11),
)
WIDE_CPU_WITH_KERNELS = WIDE_CPU._replace(
    flop=3.6e-12,
    reading=5,
    each_block=2e-6,
    double=2.1,
    eigh_kernel=Factorization(1e-6, 2.4e-9, 7e-12, 6.4e-11),
    batch_eigh_kernel=Factorization(1e-8, 9e-10, 2.2e-12, 9e-11),
    split_flop=1.6e-12,
)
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
)


_IS_WIDE = torch.backends.cpu.get_cpu_capability() == "AVX512"


def profile_for(dtype: torch.dtype, device: torch.device) -> Profile:
    if devices.is_accelerator(device):
        return ACCELERATOR
    if library.serves(dtype, device):
        return WIDE_CPU_WITH_KERNELS if _IS_WIDE else CPU_WITH_KERNELS
    return WIDE_CPU if _IS_WIDE else CPU


class Access(enum.Enum):
    """What a matrix allows."""

    ENTRIES = "dense"
    CHEAP_PASSES = "products only, from memory"
    DEAR_PASSES = "products only, each a read of a file, a message or a call of unknown cost"


CLEAN_SVD_SIDE = 32
"""Up to here, LAPACK's SVD gives zeros that count as zero, so its triplets need no extraction."""

_CACHED_BYTES = 2**23  # A larger matrix comes from main memory at each step.
_UNCACHED_READING = 14
_SPLIT_READING = 36  # Splitting A's entries takes as long as this many rows.
_SPARSE_READING = 2  # A sparse product's time follows its width, even when that is small.

# How many ops the parts take, counted on the plan of a typical call.
_STEP_OPS = 70
_CHECK_OPS = 120
_DIRECT_OPS = 50
_SVD_OPS = 30
_SOLVER_OPS = 40


class Problem(NamedTuple):
    """A batch of matrices that are at least as wide as tall, and what it costs to work on them."""

    batch: int
    rows: int
    columns: int
    dtype: torch.dtype
    access: Access
    profile: Profile
    has_doubles: bool
    """Whether the device has a dtype of twice the precision."""

    @property
    def _weight(self) -> float:
        """The batch, counted in float32 matrices."""
        precision = self.profile.double if self.dtype.to_real() == torch.float64 else 1
        return self.batch * precision * (3 if self.dtype.is_complex else 1)

    def uses_eigh_kernel(self, side: int, count: int) -> bool:
        return self.profile.eigh_kernel is not None and kernel_pays(self.batch, side, count)

    def product(self, width: int) -> float:
        reading = self.profile.reading
        if self.access is Access.CHEAP_PASSES:
            reading = _SPARSE_READING
        elif self.rows * self.columns * self.dtype.itemsize > _CACHED_BYTES:
            reading = max(reading, _UNCACHED_READING)
        flops = 2 * self.rows * self.columns * (width + reading)
        return self._weight * flops * self.profile.flop

    @property
    def can_split(self) -> bool:
        is_suited = self.dtype == torch.float32 and self.access is Access.ENTRIES
        return is_suited and self.profile.split_flop is not None and library.has_tiles()

    def split_product(self, width: int) -> float:
        flop = self.profile.split_flop or self.profile.flop
        return self._weight * 2 * self.rows * self.columns * (width + _SPLIT_READING) * flop

    def eigh(self, side: int, count: int) -> float:
        kernel = self.profile.eigh_kernel
        if kernel is None or not self.uses_eigh_kernel(side, count):
            return self._weight * self.profile.eigh.seconds(side, count)
        if calls.eigh_kernel(self.batch, side, self.dtype) is not Kernel.EIGH:
            return self._weight * (self.profile.batch_eigh_kernel or kernel).seconds(side, count)
        alone = 2 if self.batch == 1 else 1  # The kernel gives each matrix one thread.
        return alone * self._weight * kernel.seconds(side, count)

    def blocks(self, flops: float) -> float:
        return self._weight * (self.profile.each_block + flops * self.profile.block_flop)

    def step(self, width: int, size: int, *, is_split: bool = False) -> float:
        """A product with G, and keeping its result orthogonal to a basis of `size` rows."""
        upkeep = self.blocks(8 * width * (width + size) * self.rows)
        product = self.split_product(width) if is_split else self.product(width)
        return 2 * product + upkeep + _STEP_OPS * self.profile.operation

    def check(self, size: int, count: int) -> float:
        """Finding `count` Ritz pairs in a basis of `size` rows, and judging them."""
        return self.eigh(size, count) + _CHECK_OPS * self.profile.operation

    def extraction(self, rank: int) -> float:
        normalizing = 3 * rank * rank * self.columns * self.profile.block_flop
        return self.product(rank) + self._weight * normalizing

    def gram_route(self, rank: int) -> float:
        # One triangle, or tiles that cover about two thirds of the square.
        gram = self.product(self.rows) * (0.55 if self.profile.eigh_kernel else 0.8)
        ops = _DIRECT_OPS * self.profile.operation
        return gram + self.eigh(self.rows, rank) + self.extraction(rank) + ops

    def svd_route(self, rank: int) -> float:
        reduction = 12 * self.product(self.rows) * (1 - self.rows / self.columns)  # A QR first.
        square = self._weight * self.profile.svd.seconds(self.rows, self.rows)
        ops = _SVD_OPS if self.columns <= CLEAN_SVD_SIDE else _SVD_OPS + _DIRECT_OPS
        return reduction + square + self.extraction(rank) + ops * self.profile.operation

    def solver_step(self, width: int) -> float:
        """One step of an iterative solver of the derivative's system."""
        upkeep = self.blocks(4 * width * width * self.rows + 100 * width * self.rows)
        return 2 * self.product(width) + upkeep + _SOLVER_OPS * self.profile.operation
