"""One function for each kernel: it checks the shapes, and allocates the results.

The tensors must be ones that `library.takes`. All are `(batch, rows, columns)` unless noted.
They also serve those that `library.takes_any`, and the matrix A of a product
may be any that `library.reads`. The blocks of a half-precision A are float32.
"""

import torch
from torch import Tensor

from .._support.precision import working_dtype
from . import cuts
from .launching import run
from .library import Kernel, has_tiles, lanes

SPLIT_ROUNDING = 2.0**-14
"""What two split products may lose, relative to the norms of their factors."""

JACOBI_SIDE = 8  # `SMALL_SIDE` in c/tuning.h.
_BATCH_SIDE = 160  # Past this, a vector's worth of matrices leaves a small L2 cache.
_COMPLEX_BATCH_SIDE = 112  # The same memory in complex numbers.
_VECTOR_OVERHEAD = 200  # Bisection and inverse iteration cost about as much as this many more rows.
# `Entries` in c/job.h. One more than a complex dtype's number stands for its conjugate.
_ENTRIES = {torch.bfloat16: 1, torch.float16: 2, torch.complex64: 3, torch.complex128: 3}


def multiply(block: Tensor, A: Tensor) -> Tensor:
    """`block @ A`."""
    return _multiply(block, A, None)


def subtract_product(first: Tensor, block: Tensor, A: Tensor) -> Tensor:
    """`first - block @ A`, all in one dtype."""
    fits = first.shape == (len(A), block.shape[1], A.shape[2]) and first.dtype == A.dtype
    require(fits, first, block, A)
    return _multiply(block, by_rows(A), by_rows(first) if A.is_complex() else first)


def _multiply(block: Tensor, A: Tensor, first: Tensor | None) -> Tensor:
    batch, width, rows, columns = product_sizes(block, A)
    out = block.new_empty((batch, width, columns))
    if A.is_complex():
        block, width, rows = by_rows(block), 2 * width, 2 * rows  # As the real product has them.
    work = batch * width * rows * columns
    parts = _multiply_parts(batch, width, rows, columns, block.dtype.to_real().itemsize)
    scalars = (entries_of(A),)
    run(Kernel.MULTIPLY, out, block, A, first, batch=batch, work=work, parts=parts, scalars=scalars)
    return out


def multiply_twice(
    block: Tensor, A: Tensor, scale: Tensor, image: Tensor | None = None, is_split: bool = False
) -> Tensor:
    """`block @ A @ Aᵀ / scale²` for a `(batch, 1, 1)` scale. `image` gets `block @ A / scale`.

    If it `is_split`, it may go by bfloat16 products: see c/split.h.
    """
    batch, width, rows, columns = product_sizes(block, A)
    require(image is None or image.shape == (batch, width, columns), block, A)
    if A.is_complex():
        block = by_rows(block)
        require(image is None or (image.stride(2) == 1 and not image.is_conj()), block, A)
    kernel, work, parts = twice_job(block, A, is_split)
    out, scalars = block.new_empty((batch * parts, width, rows)), (entries_of(A),)
    run(kernel, out, block, A, scale, image, batch=batch, work=work, parts=parts, scalars=scalars)
    return _summed(out, parts)


def twice_job(block: Tensor, A: Tensor, is_split: bool) -> tuple[Kernel, int, int]:
    """The kernel, the work and the parts of `multiply_twice`."""
    (batch, rows, columns), planes = A.shape, 2 if A.is_complex() else 1
    entries = planes**2 * block.shape[1] * rows  # Of the real block.
    kernel = Kernel.SPLIT_TWICE if is_split and has_tiles() else Kernel.MULTIPLY_TWICE
    # The packed block, the sum and the partial result. c/split.h also pads, and keeps a copy.
    part_bytes = (5 if kernel is Kernel.SPLIT_TWICE else 3) * entries * block.itemsize // planes
    work = 2 * batch * entries * columns
    threads = cuts.threads_for(work)
    return (
        kernel,
        work,
        cuts.column_slices(batch, columns, threads, cuts.PACKING_AND_SUM, part_bytes),
    )


def gram(A: Tensor) -> Tensor:
    """`A @ Aᵀ`."""
    batch, rows, columns = A.shape
    require(rows > 0, A)
    dtype, planes = working_dtype(A.dtype), 2 if A.is_complex() else 1
    side, itemsize = planes * rows, dtype.itemsize // planes
    work = batch * side * side * columns // 2
    slices, block_side = cuts.gram_cut(batch, side, columns, cuts.threads_for(work), itemsize)
    out = A.new_empty((batch * slices, rows, rows), dtype=dtype)
    parts, scalars = (
        slices * cuts.gram_blocks(side, block_side),
        (block_side // planes, entries_of(A)),
    )
    run(Kernel.GRAM, out, A, batch=batch, work=work, parts=parts, scalars=scalars)
    return _summed(out, slices)


def orthonormalize(block: Tensor, *, overwrite: bool = False) -> tuple[Tensor, Tensor]:
    """Orthonormal rows and a lower triangle whose product is `block`."""
    batch, width, length = block.shape
    require(width <= length, block)
    kernel, work = Kernel.ORTHONORMALIZE, 4 * batch * width * width * length
    if block.is_complex():
        kernel, work, block = Kernel.COMPLEX_ORTHONORMALIZE, 4 * work, by_rows(block)
    basis = block if overwrite and block.is_contiguous() else block.new_empty(block.shape)
    factor = block.new_empty((batch, width, width))
    run(kernel, basis, factor, block, batch=batch, work=work)
    return basis, factor


def fix_signs(Uh: Tensor, Vh: Tensor) -> tuple[Tensor, Tensor]:
    """Contiguous `U, Vh` with the largest entry of each column of U positive. Overwrites both."""
    batch, rank, rows = Uh.shape
    require(Vh.shape[:2] == (batch, rank), Uh, Vh)
    U, Vh = Uh.new_empty((batch, rows, rank)), Vh.contiguous().resolve_conj()
    kernel = Kernel.FIX_PHASES if Uh.is_complex() else Kernel.FIX_SIGNS
    run(kernel, U, Uh.contiguous().resolve_conj(), Vh, batch=batch, work=16 * U.numel())
    return U, Vh


def eigh(matrix: Tensor, count: int, spare: int = 0) -> tuple[Tensor, Tensor, bool]:
    """The `count` leading eigenvalues, the vectors of all but the last `spare`, and success.

    A matrix on which the method fails gets NaN vectors, and success is then false.
    """
    batch, side, _ = matrix.shape
    require(matrix.shape[2] == side >= count > spare >= 0, matrix)
    values = matrix.new_empty((batch, 1, count), dtype=matrix.dtype.to_real())
    vectors = matrix.new_empty((batch, count - spare, side))
    succeeded = _run_eigh(eigh_kernel(batch, side, matrix.dtype), values, matrix, vectors)
    return values.view(batch, count), vectors, succeeded


class ReducedEigh:
    """`eigh` in several steps: each call reuses the reduction and the values of those before it."""

    def __init__(self, matrix: Tensor) -> None:
        batch, side, _ = matrix.shape
        require(matrix.shape[2] == side > JACOBI_SIDE, matrix)
        self._matrix, self._kernel = by_rows(matrix), eigh_kernel(batch, side, matrix.dtype)
        self._values = matrix.new_empty((batch, 1, side), dtype=matrix.dtype.to_real())
        self._known = 0
        self._kept = _room_for_reductions(self._kernel, _interleaved(self._matrix))

    def values(self, count: int) -> Tensor:
        if count > self._known:
            self._run(count, None)
        return self._values[:, 0, :count]

    def pairs(self, count: int, spare: int) -> tuple[Tensor, Tensor, bool]:
        """As `eigh`."""
        batch, _, side = self._values.shape
        require(side >= count > spare >= 0, self._matrix)
        vectors = self._matrix.new_empty((batch, count - spare, side))
        succeeded = self._run(max(count, self._known), vectors)
        return self._values[:, 0, :count], vectors, succeeded

    def _run(self, count: int, vectors: Tensor | None) -> bool:
        values, known = self._values[..., :count], self._known
        succeeded = _run_eigh(self._kernel, values, self._matrix, vectors, self._kept, known)
        self._known = values.shape[2]
        return succeeded


def eigh_kernel(batch: int, side: int, dtype: torch.dtype) -> Kernel:
    """The quickest of the three eigensolvers."""
    if side <= JACOBI_SIDE and not dtype.is_complex:
        return Kernel.SMALL_EIGH
    # One matrix at a time is several times the work, so more threads are no reason to choose it.
    fills_lanes = 3 * batch >= 2 * lanes(dtype.to_real()) * min(torch.get_num_threads(), 2)
    most = _COMPLEX_BATCH_SIDE if dtype.is_complex else _BATCH_SIDE
    return Kernel.BATCH_EIGH if fills_lanes and side <= most else Kernel.EIGH


def _run_eigh(
    kernel: Kernel,
    values: Tensor,
    matrix: Tensor,
    vectors: Tensor | None,
    kept: Tensor | None = None,
    known: int = 0,
) -> bool:
    batch, side, _ = matrix.shape
    matrix, vectors = (
        _interleaved(by_rows(matrix)),
        None if vectors is None else _interleaved(vectors),
    )
    work = _eigh_work(*matrix.shape)
    if kernel is Kernel.EIGH and cuts.is_staged(batch, side, cuts.threads_for(work)):
        kept = _room_for_reductions(kernel, matrix) if kept is None else kept
        return _run_eigh_in_stages(values, matrix, vectors, kept, known)
    grain = 1 if kernel is Kernel.EIGH else lanes(values.dtype)
    operands = (values, matrix, vectors, kept)
    return run(kernel, *operands, batch=batch, work=work, grain=grain, scalars=(known,))


def _run_eigh_in_stages(
    values: Tensor, matrix: Tensor, vectors: Tensor | None, kept: Tensor, known: int
) -> bool:
    """`Kernel.EIGH` with several threads for each matrix: see c/eigen_stages.h."""
    batch, side, _ = matrix.shape
    work = _eigh_work(*matrix.shape)
    threads = cuts.threads_for(work)

    def run_stage(kernel: Kernel, count: int) -> bool:
        parts = cuts.group_parts(batch, count, lanes(matrix.dtype), threads)
        operands = (values, matrix, vectors, kept)
        return run(kernel, *operands, batch=batch, work=work, parts=parts, scalars=(known,))

    if not known:
        members = cuts.team_size(batch, side, threads)
        shared = work if members == 1 else 0  # A team is started from the calling thread.
        run(Kernel.TRIDIAGONALIZE, matrix, kept, batch=batch, work=shared, scalars=(members,))
    if values.shape[2] > known:
        run_stage(Kernel.FIND_VALUES, values.shape[2] - known)
    if vectors is None:
        return True
    run_stage(Kernel.START_VECTORS, vectors.shape[1])
    succeeded = run_stage(Kernel.FINISH_VECTORS, 1)
    run_stage(Kernel.TRANSFORM_VECTORS, vectors.shape[1])
    return succeeded


def _eigh_work(batch: int, side: int, length: int) -> int:
    """The `length` of a row in real numbers is twice the side if the matrix is complex."""
    return batch * length * length * (side + _VECTOR_OVERHEAD)


def _reduction_entries(kernel: Kernel, side: int) -> int:
    """An upper bound on what c/eigen_batch.h or c/householder.h keeps. The kernels check it."""
    return (side + 2) ** 2 // 2 if kernel is Kernel.BATCH_EIGH else (side + 33) ** 2


def _room_for_reductions(kernel: Kernel, matrix: Tensor) -> Tensor:
    batch, side, length = matrix.shape
    entries = length // side * _reduction_entries(kernel, side)
    idle_lanes = -batch % lanes(matrix.dtype) if kernel is Kernel.BATCH_EIGH else 0
    return matrix.new_empty((batch + idle_lanes, 1, entries))[:batch]


def solve_shifted(
    matrix: Tensor, block: Tensor, shifts: Tensor, margins: Tensor, growth: float
) -> tuple[Tensor, Tensor]:
    """`_linalg.shifted.solve_shifted`. `shifts` and `margins` are `(batch, width)`."""
    batch, width, side = block.shape
    fits = matrix.shape == (batch, side, side) and shifts.shape == margins.shape == (batch, width)
    require(fits and growth > 1, matrix, block, shifts, margins)
    block, shifts = (x.clone(memory_format=torch.contiguous_format) for x in (block, shifts))
    kernel = Kernel.HERMITIAN_SOLVE_SHIFTED if matrix.is_complex() else Kernel.SOLVE_SHIFTED
    matrix = _interleaved(by_rows(matrix))
    operands = (_interleaved(block), shifts[:, None], margins.contiguous()[:, None], matrix)
    work = _eigh_work(*matrix.shape)
    run(kernel, *operands, batch=batch, work=work, scalars=(growth,))
    return block, shifts


def product_sizes(block: Tensor, A: Tensor) -> tuple[int, int, int, int]:
    (blocks, width, length), (matrices, rows, columns) = block.shape, A.shape
    require(length == rows and blocks in (1, matrices), block, A)
    return matrices, width, rows, columns


def require(condition: bool, *tensors: Tensor) -> None:
    if not condition:
        raise ValueError(f"shapes {[tuple(x.shape) for x in tensors]} do not suit the kernel")


def by_rows(matrix: Tensor) -> Tensor:
    """With contiguous rows, and with its values in its memory."""
    return (matrix if matrix.stride(2) == 1 else matrix.contiguous()).resolve_conj()


def _interleaved(matrix: Tensor) -> Tensor:
    """Contiguous complex rows as real rows of twice the length."""
    return torch.view_as_real(matrix).flatten(2) if matrix.is_complex() else matrix


def entries_of(A: Tensor) -> int:
    return _ENTRIES.get(A.dtype, 0) + A.is_conj()


def _multiply_parts(batch: int, width: int, rows: int, columns: int, itemsize: int) -> int:
    threads = cuts.threads_for(batch * width * rows * columns)
    return cuts.column_slices(batch, columns, threads, cuts.PACKING, width * rows * itemsize)


def _summed(partial: Tensor, parts: int) -> Tensor:
    return partial if parts == 1 else partial.unflatten(0, (-1, parts)).sum(1)
