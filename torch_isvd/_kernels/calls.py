"""One function for each kernel: it checks the shapes, and allocates the results.

The tensors must be ones that `library.takes`. All are `(batch, rows, columns)` unless noted.
"""

import torch
from torch import Tensor

from .library import Kernel, has_tiles, lanes, run, threads_for

SPLIT_ROUNDING = 2.0**-14
"""What two split products may lose, relative to the norms of their factors."""

JACOBI_SIDE = 8  # `SMALL_SIDE` in c/jacobi.h.
_BATCH_SIDE = 160  # Past this, a vector's worth of matrices leaves a small L2 cache.


def multiply(block: Tensor, A: Tensor) -> Tensor:
    """`block @ A`."""
    batch, width, rows, columns = _product_sizes(block, A)
    out, work = A.new_empty((batch, width, columns)), batch * width * rows * columns
    run(Kernel.MULTIPLY, out, block, A, batch=batch, work=work, parts=_parts(batch, work))
    return out


def subtract_product(first: Tensor, block: Tensor, A: Tensor) -> Tensor:
    """`first - block @ A`."""
    batch, width, rows, columns = _product_sizes(block, A)
    _require(first.shape == (batch, width, columns), first, block, A)
    out, work = A.new_empty(first.shape), batch * width * rows * columns
    operands = (out, block, _by_rows(A), first)
    run(Kernel.MULTIPLY, *operands, batch=batch, work=work, parts=_parts(batch, work))
    return out


def multiply_twice(
    block: Tensor, A: Tensor, scale: Tensor, image: Tensor | None = None, is_split: bool = False
) -> Tensor:
    """`block @ A @ Aᵀ / scale²` for a `(batch, 1, 1)` scale. `image` gets `block @ A / scale`.

    If it `is_split`, it may go by bfloat16 products: see c/split.h.
    """
    batch, width, rows, columns = _product_sizes(block, A)
    _require(image is None or image.shape == (batch, width, columns), block, A)
    work = 2 * batch * width * rows * columns
    parts = _parts(batch, work)
    out = A.new_empty((batch * parts, width, rows))
    kernel = Kernel.SPLIT_TWICE if is_split and has_tiles() else Kernel.MULTIPLY_TWICE
    run(kernel, out, block, A, scale, image, batch=batch, work=work, parts=parts)
    return _summed(out, parts)


def gram(A: Tensor) -> Tensor:
    """`A @ Aᵀ`."""
    batch, rows, columns = A.shape
    work = batch * rows * rows * columns // 2
    parts = _parts(batch, work)
    out = A.new_empty((batch * parts, rows, rows))
    run(Kernel.GRAM, out, A, batch=batch, work=work, parts=parts)
    return _summed(out, parts)


def orthonormalize(block: Tensor, *, overwrite: bool = False) -> tuple[Tensor, Tensor]:
    """Orthonormal rows and a lower triangle whose product is `block`."""
    batch, width, length = block.shape
    _require(width <= length, block)
    basis = block if overwrite and block.is_contiguous() else block.new_empty(block.shape)
    factor = block.new_empty((batch, width, width))
    work = 4 * batch * width * width * length
    run(Kernel.ORTHONORMALIZE, basis, factor, block, batch=batch, work=work)
    return basis, factor


def fix_signs(Uh: Tensor, Vh: Tensor) -> tuple[Tensor, Tensor]:
    """Contiguous `U, Vh` with the largest entry of each column of U positive. Overwrites both."""
    batch, rank, rows = Uh.shape
    _require(Vh.shape[:2] == (batch, rank), Uh, Vh)
    U, Vh = Uh.new_empty((batch, rows, rank)), Vh.contiguous()
    run(Kernel.FIX_SIGNS, U, Uh.contiguous(), Vh, batch=batch, work=16 * U.numel())
    return U, Vh


def eigh(matrix: Tensor, count: int, spare: int = 0) -> tuple[Tensor, Tensor, bool]:
    """The `count` leading eigenvalues, the block of all but the last `spare`, and whether no
    matrix got NaN vectors."""
    batch, side, _ = matrix.shape
    _require(matrix.shape[2] == side >= count > spare >= 0, matrix)
    values = matrix.new_empty((batch, 1, count))
    vectors = matrix.new_empty((batch, count - spare, side))
    succeeded = _run_eigh(eigh_kernel(batch, side, matrix.dtype), values, matrix, vectors)
    return values.view(batch, count), vectors, succeeded


class ReducedEigh:
    """`eigh` in instalments: each call reuses the reduction and the values of those before it."""

    def __init__(self, matrix: Tensor) -> None:
        batch, side, _ = matrix.shape
        _require(matrix.shape[2] == side > JACOBI_SIDE, matrix)
        self._matrix, self._kernel = _by_rows(matrix), eigh_kernel(batch, side, matrix.dtype)
        self._values, self._known = matrix.new_empty((batch, 1, side)), 0
        # Upper bounds on what c/eigen_batch.h and c/householder.h need, which check them.
        room, spare = (side + 33) ** 2, 0
        if self._kernel is Kernel.BATCH_EIGH:
            room, spare = (side + 2) ** 2 // 2, -batch % lanes(matrix.dtype)
        self._kept = matrix.new_empty((batch + spare, 1, room))[:batch]

    def values(self, count: int) -> Tensor:
        if count > self._known:
            self._run(count, None)
        return self._values[:, 0, :count]

    def pairs(self, count: int, spare: int) -> tuple[Tensor, Tensor, bool]:
        """As `eigh`."""
        batch, _, side = self._values.shape
        _require(side >= count > spare >= 0, self._matrix)
        vectors = self._matrix.new_empty((batch, count - spare, side))
        succeeded = self._run(max(count, self._known), vectors)
        return self._values[:, 0, :count], vectors, succeeded

    def _run(self, count: int, vectors: Tensor | None) -> bool:
        values, known = self._values[..., :count], self._known
        succeeded = _run_eigh(self._kernel, values, self._matrix, vectors, self._kept, known)
        self._known = values.shape[2]
        return succeeded


def eigh_kernel(batch: int, side: int, dtype: torch.dtype) -> Kernel:
    """The quickest of the three."""
    if side <= JACOBI_SIDE:
        return Kernel.SMALL_EIGH
    fills_lanes = 3 * batch >= 2 * lanes(dtype) * torch.get_num_threads()
    return Kernel.BATCH_EIGH if fills_lanes and side <= _BATCH_SIDE else Kernel.EIGH


def _run_eigh(
    kernel: Kernel,
    values: Tensor,
    matrix: Tensor,
    vectors: Tensor | None,
    kept: Tensor | None = None,
    known: int = 0,
) -> bool:
    batch, side, _ = matrix.shape
    work, grain = (
        batch * side**2 * (side + 200),
        1 if kernel is Kernel.EIGH else lanes(values.dtype),
    )
    operands = (values, _by_rows(matrix), vectors, kept)
    return run(kernel, *operands, batch=batch, work=work, grain=grain, numbers=(known, 0, 0))


def solve_shifted(
    matrix: Tensor, block: Tensor, shifts: Tensor, margins: Tensor, growth: float
) -> tuple[Tensor, Tensor]:
    """`_linalg.shifted.solve_shifted`. `shifts` and `margins` are `(batch, width)`."""
    batch, width, side = block.shape
    fits = matrix.shape == (batch, side, side) and shifts.shape == margins.shape == (batch, width)
    _require(fits and growth > 1, matrix, block, shifts, margins)
    block, shifts = (x.clone(memory_format=torch.contiguous_format) for x in (block, shifts))
    operands = (block, shifts[:, None], margins.contiguous()[:, None], _by_rows(matrix))
    work = batch * side * side * (side + 200)
    run(Kernel.SOLVE_SHIFTED, *operands, batch=batch, work=work, numbers=(growth, 0, 0))
    return block, shifts


def solve_discarded(
    A: Tensor,
    Uh: Tensor,
    S: Tensor,
    Vh: Tensor,
    b: Tensor,
    c: Tensor,
    shares: tuple[float, float, float],
) -> tuple[Tensor, Tensor]:
    """The direct solve of `_derivative/tail.py`, in the layouts of `b` and `c`.

    `shares` are the growth of a raised σ², and the shares of σ₁ that is zero and of σ that ties.
    """
    (batch, rows, columns), rank = A.shape, S.shape[1]
    fits = Uh.shape == b.shape == (batch, rank, rows) and Vh.shape == c.shape == (
        batch,
        rank,
        columns,
    )
    _require(
        fits and rank <= rows <= columns and len(S) == batch and shares[0] > 1, A, Uh, S, Vh, b, c
    )
    x, y, work = torch.empty_like(b), torch.empty_like(c), batch * rows * rows * (columns + 200)
    operands = (x, y, b, c, Uh, Vh, S[:, None], A)
    kernel = Kernel.SMALL_SOLVE_DISCARDED if columns <= JACOBI_SIDE else Kernel.SOLVE_DISCARDED
    run(kernel, *operands, batch=batch, work=work, numbers=shares)
    return x, y


def _product_sizes(block: Tensor, A: Tensor) -> tuple[int, int, int, int]:
    (blocks, width, length), (matrices, rows, columns) = block.shape, A.shape
    _require(length == rows and blocks in (1, matrices), block, A)
    return matrices, width, rows, columns


def _require(condition: bool, *tensors: Tensor) -> None:
    if not condition:
        raise ValueError(f"shapes {[tuple(x.shape) for x in tensors]} do not suit the kernel")


def _by_rows(matrix: Tensor) -> Tensor:
    return matrix if matrix.stride(2) == 1 else matrix.contiguous()


def _parts(batch: int, work: int) -> int:
    """How many pieces to cut each matrix into, so that every thread has as much to do."""
    threads = threads_for(work)
    return 1 if batch % threads == 0 or batch > 4 * threads else threads


def _summed(partial: Tensor, parts: int) -> Tensor:
    return partial if parts == 1 else partial.unflatten(0, (-1, parts)).sum(1)
