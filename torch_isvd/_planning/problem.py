"""A batch of matrices as the planner sees it, and the seconds that each step on it should take."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import calls, cuts, library
from .._kernels.library import Kernel
from .._linalg.orthonormal import step_kernel_rows
from .._linalg.small import jacobi_pays, kernel_pays
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._support.precision import doubled_dtype, working_dtype
from .costs import FITTED_THREADS, Profile, profile_for


class Access(enum.Enum):
    """What a matrix allows."""

    ENTRIES = "dense"
    CHEAP_PASSES = "products only, from memory"
    EXPENSIVE_PASSES = "products only, each a read of a file, a message or a call of unknown cost"


CLEAN_SVD_SIDE = 32
"""Up to here, LAPACK's SVD gives zeros that count as zero, so its triplets need no extraction."""

_BATCHED_EIGH_SIDE = 32  # Up to here, every PyTorch's CUDA `eigh` takes a batch at once.
_CACHED_BYTES = 2**23  # A larger matrix comes from main memory at each step.
_UNCACHED_READING = 14
_SPLIT_READING = 36  # Splitting A's entries takes as long as this many rows.
_SPARSE_READING = 2  # A sparse product's time follows its width, even when that is small.

# The least that is worth a thread of its own: of a product's flops, of the columns that its kernel
# cuts, and of the rows of one factorization.
_FLOPS_PER_THREAD = 2 * cuts.WORK_PER_THREAD
_COLUMNS_PER_THREAD = cuts.COLUMNS_PER_COST * cuts.PACKING_AND_SUM
_ROWS_PER_THREAD = cuts.ROWS_PER_MEMBER
_THREAD_POWER = 0.5  # Threads share the memory's bandwidth. An estimate: only two were measured.

# How many ops the parts take, counted on the plan of a typical call.
_STEP_OPS = 70
_KERNEL_STEP_OPS = 30  # Where one kernel does all of a Lanczos step but its product.
_RUN_STEP_OPS = 2  # Where one call takes several steps with their products.
_START_OPS = 40
_PROBE_OPS = 100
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
        return self.batch * precision * (self.profile.complex if self.dtype.is_complex else 1)

    def _shared(self, parts: float) -> float:
        """`_weight`, scaled from the fitted threads to ours, for work of at most so many parts."""
        parts = max(parts, 1)
        gain = min(self.profile.threads, parts) / min(FITTED_THREADS, parts)
        return self._weight / min(gain, gain**_THREAD_POWER)

    def _product_weight(self, flops: float, width: int = 0) -> float:
        slices = max(self.columns / _COLUMNS_PER_THREAD, FITTED_THREADS)
        slices *= max(width / cuts.GRAM_BLOCK, 1)  # A wide result is cut across its rows as well.
        return self._shared(self.batch * min(flops / _FLOPS_PER_THREAD, slices))

    def uses_eigh_kernel(self, side: int, count: int) -> bool:
        return self.profile.eigh_kernel is not None and kernel_pays(self.batch, side, count)

    def uses_jacobi(self, rank: int) -> bool:
        """Whether the SVD kernel is the quickest way to `rank` triplets.

        The Gram route is quicker on longer sides, unless it would often lose the last value.
        """
        if not self.profile.has_jacobi or not jacobi_pays(self.batch, self.rows, self.columns):
            return False
        is_tiny = self.rows <= calls.JACOBI_SIDE and self.columns <= 4 * calls.JACOBI_SIDE
        return is_tiny or 4 * rank > 3 * self.columns

    def product(self, width: int) -> float:
        reading = self.profile.reading
        if self.access is Access.CHEAP_PASSES:
            reading = _SPARSE_READING
        elif self.rows * self.columns * self.dtype.itemsize > _CACHED_BYTES:
            reading = max(reading, _UNCACHED_READING)
        flops = 2 * self.rows * self.columns * (width + reading)
        return self._product_weight(flops, width) * flops * self.profile.flop

    @property
    def can_split(self) -> bool:
        is_suited = self.dtype.to_real() == torch.float32 and self.access is Access.ENTRIES
        return is_suited and self.profile.split_flop is not None and library.has_tiles()

    def halving_pays(self, width: int, limit: int) -> bool:
        """Whether an accelerator should try float16 products: they outweigh a step's launches."""
        copies = 2 * self.batch * self.rows * self.columns * self.dtype.itemsize
        is_suited = self.dtype == torch.float32 and self.access is Access.ENTRIES and copies < limit
        return is_suited and 2 * self.product(width) > _STEP_OPS * self.profile.operation

    def split_product(self, width: int) -> float:
        flop = self.profile.split_flop or self.profile.flop
        reading = _SPLIT_READING / (2 if self.dtype.is_complex else 1)  # Each row is two real ones.
        flops = 2 * self.rows * self.columns * (width + reading)
        return self._product_weight(flops) * flops * flop

    def eigh(self, side: int, count: int) -> float:
        kernel, parts = self.profile.eigh_kernel, max(side / _ROWS_PER_THREAD, 1)
        if kernel is None or not self.uses_eigh_kernel(side, count):
            looped = self.profile.looped_eigh * (side > _BATCHED_EIGH_SIDE) * self.batch
            return self._shared(parts) * self.profile.eigh.seconds(side, count) + looped
        if calls.eigh_kernel(self.batch, side, self.dtype) is not Kernel.EIGH:
            weight = self._shared(self.batch / library.lanes(self.dtype.to_real()))
            return weight * (self.profile.batch_eigh_kernel or kernel).seconds(side, count)
        # The fit is of whole matrices on each thread. Of a lone one, only the vectors gain as much.
        whole = kernel.seconds(side, 0 if parts > 1 else count)
        team = cuts.team_size(self.batch, side, max(self.profile.threads, FITTED_THREADS))
        weight = self._shared(self.batch * (parts if team > 1 else 1)) * (1 + (self.batch == 1))
        vectors = kernel.seconds(side, count) - whole
        return weight * whole + self._shared(self.batch * parts) * vectors

    def blocks(self, flops: float) -> float:
        weight = self._shared(self.batch * max(flops / _FLOPS_PER_THREAD, 1))
        return weight * (self.profile.each_block + flops * self.profile.block_flop)

    def probe(self, width: int) -> float:
        """One orthonormalised sketch, and reading the spectrum's trend from it."""
        upkeep = self.blocks(4 * width * width * self.rows)
        return self.product(width) + upkeep + _PROBE_OPS * self.profile.operation

    def step(self, width: int, size: int, *, is_low_precision: bool = False) -> float:
        """A product with G, and keeping its result orthogonal to a basis of `size` rows."""
        product = self.split_product(width) if is_low_precision else self.product(width)
        kernel_ops = _RUN_STEP_OPS if self.access is Access.ENTRIES else _KERNEL_STEP_OPS
        return 2 * product + self._orthogonalization(width, size, kernel_ops)

    def start(self, width: int) -> float:
        """Drawing two sketches, and averaging them."""
        size = min(width, self._kernel_rows(width))  # One kernel does it where one takes a step.
        return 1.5 * self.step(width, size) + _START_OPS * self.profile.operation

    def hermitian_step(self, width: int, size: int) -> float:
        """`step` on a Hermitian matrix itself: one product, which is a call of its own."""
        return self.product(width) + self._orthogonalization(width, size, _KERNEL_STEP_OPS)

    def _orthogonalization(self, width: int, size: int, kernel_ops: int) -> float:
        """All of a step but its products. It takes `kernel_ops` ops where a kernel can do it."""
        ops = kernel_ops if 0 < size <= self._kernel_rows(width) else _STEP_OPS
        return self.blocks(8 * width * (width + size) * self.rows) + ops * self.profile.operation

    def _kernel_rows(self, width: int) -> int:
        """The largest basis for which a kernel takes a Lanczos step."""
        if self.profile.eigh_kernel is None:
            return 0
        return step_kernel_rows((self.batch, width, self.rows), self.dtype, self.profile.threads)

    def check(self, size: int, count: int) -> float:
        """Finding `count` Ritz pairs in a basis of `size` rows, and judging them."""
        return self.eigh(size, count) + _CHECK_OPS * self.profile.operation

    def extraction(self, rank: int) -> float:
        flops = 3 * rank * rank * self.columns  # Normalising the right vectors.
        return self.product(rank) + self._product_weight(flops) * flops * self.profile.block_flop

    def gram_route(self, rank: int) -> float:
        # One triangle, or tiles that cover about two thirds of the square.
        gram = self.product(self.rows) * (0.55 if self.profile.eigh_kernel else 0.8)
        ops = _DIRECT_OPS * self.profile.operation
        return gram + self.eigh(self.rows, rank) + self.extraction(rank) + ops

    def svd_route(self, rank: int) -> float:
        if self.profile.batched_svd is not None and self.columns <= CLEAN_SVD_SIDE:
            each = self.profile.batched_svd.seconds(self.columns, self.rows)
            return self._weight * each + _SVD_OPS * self.profile.operation
        reduction = 12 * self.product(self.rows) * (1 - self.rows / self.columns)  # A QR first.
        weight = self._shared(self.rows / _ROWS_PER_THREAD)
        square = weight * self.profile.svd.seconds(self.rows, self.rows)
        ops = _SVD_OPS if self.columns <= CLEAN_SVD_SIDE else _SVD_OPS + _DIRECT_OPS
        return reduction + square + self.extraction(rank) + ops * self.profile.operation

    def solver_step(self, width: int) -> float:
        """One step of an iterative solver of the derivative's system."""
        upkeep = self.blocks(4 * width * width * self.rows + 100 * width * self.rows)
        return 2 * self.product(width) + upkeep + _SOLVER_OPS * self.profile.operation


def problem_of(A: Matrix) -> Problem:
    if isinstance(A, Dense):
        return _problem(A.shape, A.dtype, A.device, Access.ENTRIES)
    access = Access.CHEAP_PASSES if A.in_memory else Access.EXPENSIVE_PASSES
    return _problem(A.shape, A.dtype, A.device, access)


def dense_problem(A: Tensor, device: torch.device | None = None) -> Problem:
    """For a tensor with any batch shape, on its own device unless another is given."""
    shape = (math.prod(A.shape[:-2]), A.shape[-2], A.shape[-1])
    return _problem(shape, working_dtype(A.dtype), device or A.device, Access.ENTRIES)


def _problem(
    shape: tuple[int, int, int], dtype: torch.dtype, device: torch.device, access: Access
) -> Problem:
    batch, rows, columns = shape
    profile, has_doubles = profile_for(dtype, device), doubled_dtype(dtype, device) is not None
    short, long = (rows, columns) if rows <= columns else (columns, rows)
    return Problem(batch, short, long, dtype, access, profile, has_doubles)
