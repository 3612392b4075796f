"""As `calls.py`, for the kernels that take a whole step on small matrices, and for the checks.

The scalars of each are explained beside its arguments in c/job.h.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .calls import JACOBI_SIDE, eigh_kernel, require
from .launching import run
from .library import Kernel, lanes

_JACOBI_SIDES = (32, 128)  # Past these, a vector's worth of matrices leaves a small L2 cache.
_LANE_SOLVE_COLUMNS = 32  # Longer rows are quicker one matrix at a time, along the rows.
_SET_UP = 600  # What a kernel does for each matrix beside its loops, in multiply-adds.


def fits_jacobi(rows: int, columns: int) -> bool:
    return min(rows, columns) <= _JACOBI_SIDES[0] and max(rows, columns) <= _JACOBI_SIDES[1]


def small_svd(
    A: Tensor, rank: int, scalars: tuple[float, ...] = (0, 0, 0), *, as_core: bool = False
) -> tuple[Tensor, ...]:
    """`U, S, Vh` in the sign convention, then `following` and `resolved` as `(batch, 1)`.

    A is real or complex. S is `(batch, rank)` or, `as_core`, the real diagonal matrix.
    """
    batch, rows, columns = A.shape
    require(0 < rank <= min(rows, columns), A)
    U, Vh, real = A.new_empty((batch, rows, rank)), A.new_empty((batch, rank, columns)), A.real
    S = _room_for_values(real, rank, as_core)
    following, resolved = real.new_empty((batch, 1)), real.new_empty((batch, 1))
    work = batch * (_SET_UP + 16 * rows * columns * min(rows, columns)) * (1 + 3 * A.is_complex())
    operands = (
        U.real,
        S if as_core else S[:, None],
        Vh.real,
        following[:, None],
        resolved[:, None],
        real,
    )
    grain, scalars = lanes(real.dtype), (A.is_complex(), *scalars)
    run(Kernel.SMALL_SVD, *operands, batch=batch, work=work, grain=grain, scalars=scalars)
    return U, S, Vh, following, resolved


class GramValues(NamedTuple):
    S: Tensor
    following: Tensor
    """The next value over the first."""
    reported: Tensor
    resolved: Tensor


def gram_values(
    squares: Tensor, factor: Tensor, scalars: tuple[float, ...], *, as_core: bool
) -> GramValues:
    """From G's leading eigenvalues, and the triangular factor of `Uh @ A`."""
    batch, rank, _ = factor.shape
    require(len(squares) == batch and rank <= squares.shape[1] and squares.is_contiguous(), factor)
    rest = (factor.new_empty((batch, size)) for size in (1, squares.shape[1], 1))
    found = GramValues(_room_for_values(factor, rank, as_core), *rest)
    operands = [x if x.ndim == 3 else x[:, None] for x in (*found, squares, factor)]
    run(Kernel.GRAM_VALUES, *operands, batch=batch, work=batch * _SET_UP, scalars=scalars)
    return found


def check_triplets(
    A: Tensor,
    factors: tuple[Tensor, Tensor, Tensor],
    scalars: tuple[float, ...],
    reported: Tensor | None = None,
    earlier: Tensor | None = None,
) -> tuple[Tensor, bool]:
    """`(batch, 1)`: 1 where `U, S, Vh` pass and `earlier` is 1, and else 0. Also whether all do.

    None of the matrices may be lazily conjugated.
    """
    (batch, rows, columns), (U, S, Vh) = A.shape, factors
    rank, passed = S.shape[1], S.new_empty((batch, 1))
    require(U.shape == (batch, rows, rank) and Vh.shape == (batch, rank, columns), A, U, Vh)
    A, U, Vh = (in_lines(x).real for x in (A, U, Vh))
    operands = passed[:, None], _as_row(earlier), A, U, S[:, None], Vh, _as_row(reported)
    work, scalars = batch * (_SET_UP + 8 * rows * columns), (factors[0].is_complex(), *scalars)
    return passed, run(Kernel.CHECK_TRIPLETS, *operands, batch=batch, work=work, scalars=scalars)


def check_factors(A: Tensor, Uh: Tensor, values: Tensor, Vh: Tensor, tolerance: float) -> bool:
    """Whether every A is `U diag(values) Vh` at full rank. None may be lazily conjugated."""
    (batch, rows, columns), count = A.shape, min(A.shape[1:])
    fits = Uh.shape == (batch, count, rows) and Vh.shape == (batch, count, columns)
    require(fits and values.shape == (batch, count), A, Uh, values, Vh)
    work, scalars = batch * (_SET_UP + 8 * rows * columns), (A.is_complex(), tolerance)
    A, Uh, Vh = (in_lines(x).real for x in (A, Uh, Vh))
    square, other = (Uh, Vh) if rows <= columns else (Vh, Uh)
    operands = A, square, values.contiguous()[:, None], other
    return run(Kernel.CHECK_FACTORS, *operands, batch=batch, work=work, scalars=scalars)


def check_product(
    out: Tensor, first: Tensor, middle: Tensor | None, second: Tensor, passed: Tensor | None = None
) -> bool:
    """Whether `out` is `first @ middle @ second`. Where it is not, `passed` is set to 0."""
    (batch, rows, columns), depth = out.shape, second.shape[1]
    require(first.shape == (batch, rows, depth) and second.shape[2] == columns, out, first, second)
    require(middle is None or middle.shape == (batch, depth, depth), out, second)
    operands = in_lines(out), in_lines(first), middle, in_lines(second)
    work = batch * (_SET_UP + 4 * (rows * columns + depth * (rows + columns)))
    return run(Kernel.CHECK_PRODUCT, *[_as_row(passed)] * 2, *operands, batch=batch, work=work)


def solve_discarded(
    A: Tensor,
    triplets: tuple[Tensor, Tensor, Tensor],
    b: Tensor,
    c: Tensor,
    scalars: tuple[float, ...],
    *,
    of_product: bool = False,
) -> tuple[Tensor, Tensor, bool]:
    """The blocks x and y for a wide A, and whether all passed their check.

    With `of_product`, they come stacked as `[x; Uh]` and `[Vh; y]`.
    """
    (batch, rows, columns), (Uh, S, Vh) = A.shape, triplets
    rank, A = S.shape[1], in_lines(A)
    fits = Uh.shape == b.shape == (batch, rank, rows) and len(S) == batch
    fits = fits and Vh.shape == c.shape == (batch, rank, columns)
    require(fits and rank <= rows <= columns and scalars[0] > 1, A, Uh, S, Vh, b, c)
    left, right = (A.new_empty((batch, rank * (1 + of_product), n)) for n in (rows, columns))
    given = left[:, :rank], right[:, -rank:], A.new_empty((batch, 1, rank))
    given += b.contiguous(), c.contiguous()  # type: ignore[assignment]
    vectors, rest, scalars = (in_lines(Uh), in_lines(Vh)), (S[:, None], A), (of_product, *scalars)
    copies = (left[:, rank:], right[:, :rank]) if of_product else (None, None)
    is_small = rows <= JACOBI_SIDE and columns <= _LANE_SOLVE_COLUMNS
    kernel = Kernel.SMALL_SOLVE_DISCARDED if is_small else Kernel.SOLVE_DISCARDED
    in_lanes = is_small or eigh_kernel(batch, max(rows, 9), A.dtype) is Kernel.BATCH_EIGH
    work, grain = batch * rows * rows * (columns + 200), lanes(A.dtype) if in_lanes else 1
    run(
        kernel,
        *given,
        *vectors,
        *rest,
        *copies,
        batch=batch,
        work=work,
        grain=grain,
        scalars=scalars,
    )
    # The check reads the copies, if there are any, and so covers them too.
    operands = *given, *(copies if of_product else vectors), *rest, None, None
    work = batch * (_SET_UP + 16 * rows * columns)
    return (
        left,
        right,
        run(Kernel.CHECK_SOLUTION, *operands, batch=batch, work=work, scalars=scalars),
    )


def in_lines(matrix: Tensor) -> Tensor:
    """With contiguous rows or columns."""
    return (
        matrix if 1 in matrix.stride()[-2:] else matrix.clone(memory_format=torch.contiguous_format)
    )


def _room_for_values(like: Tensor, rank: int, as_core: bool) -> Tensor:
    return like.new_empty((len(like), rank, rank) if as_core else (len(like), rank))


def _as_row(values: Tensor | None) -> Tensor | None:
    return None if values is None else values[:, None]
