"""Factorizations of the small matrices, safe to call on a batch with NaN in it.

LAPACK raises on NaN, or if it does not converge, for the whole batch. Nothing here raises: such a
matrix gets NaN values. A device that lacks a factorization has it done on the host.
"""

import cmath
import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels import calls, library, small_calls
from .._support import devices
from .._support.precision import doubled_dtype
from . import jacobi
from .blocks import eps, identity_like, row_dots, tiny
from .products import multiply

Factorization = Callable[[Tensor], tuple[Tensor, ...]]
"""A call of LAPACK that returns the values, and then the vectors."""

EIGH_NOISE = 2.0
"""`eigh` is exact for a matrix that is off by about this many rounding errors of its norm."""

_NoConvergence: type[Exception] = torch.linalg.LinAlgError  # type: ignore[attr-defined]

_MAX_EIGH_BATCH = 16384  # cuSOLVER's batched eigh fails above about 32,000 matrices.
# The kernel beats LAPACK up to the first side in any case, and up to the second unless most of the
# vectors of one matrix are wanted.
_KERNEL_SIDES = (512, 8192)
_KERNEL_SHARE = 0.5
_PAIR_SIDE = 1024  # Past this, LAPACK on two threads also beats the kernel on two matrices at once.
_LONE_JACOBI_SIDE = 12  # Past this, LAPACK is quicker on a batch of fewer than the next.
_JACOBI_BATCH = 4
_LEAST_PIVOT = 1e-3  # Of its row's entry. The pole then adds at most 30 rounding errors.
_POLE_RATIO = {torch.float32: 1e-2, torch.float64: 1e-4}  # Each costs a digit or two of a gap.


def kernel_pays(batch: int, side: int, count: int) -> bool:
    """Whether the eigensolver kernel beats LAPACK for `count` vectors of matrices of this side."""
    if side <= _KERNEL_SIDES[0]:
        return True
    is_batch = batch > 1 if side <= _PAIR_SIDE else min(batch, torch.get_num_threads()) > 2
    return side <= _KERNEL_SIDES[1] and (is_batch or count <= _KERNEL_SHARE * side)


def jacobi_pays(batch: int, rows: int, columns: int) -> bool:
    """Whether the Jacobi kernel beats LAPACK's SVD. One matrix takes it as long as several."""
    is_worth_it = min(rows, columns) <= _LONE_JACOBI_SIDE or batch >= _JACOBI_BATCH
    return is_worth_it and small_calls.fits_jacobi(rows, columns)


def eigh(
    matrix: Tensor, count: int | None = None, spare: int = 0, *, is_guarded: bool = True
) -> tuple[Tensor, Tensor]:
    """The `count` leading eigenvalues of Hermitian `(b, w, w)` matrices, and their block.

    The last `spare` values get no vector. Unless it `is_guarded`, a matrix that is not finite, or
    is near the ends of its dtype's range, may get any result.
    """
    batch, side, _ = matrix.shape
    count = side if count is None else count
    if not (kernel_pays(batch, side, count) and library.takes_any(matrix)):
        if jacobi.pays(matrix):
            values, vectors = jacobi.eigh(matrix, count)
        else:
            values, vectors = torch_eigh(matrix, count, is_guarded=is_guarded)
        return values, vectors[:, :-spare] if spare else vectors
    return _rescued(matrix, *calls.eigh(matrix, count, spare))


class Eigenproblem:
    """`eigh` for a caller who may need some values to know how many it wants, past `guess`."""

    def __init__(self, matrix: Tensor, guess: int = 1) -> None:
        self._matrix, self._guess = matrix, guess
        self._reduced: calls.ReducedEigh | None = None
        self._whole: tuple[Tensor, Tensor] | None = None

    def values(self, count: int) -> Tensor:
        batch, side, _ = self._matrix.shape
        pays = side > calls.JACOBI_SIDE and kernel_pays(batch, side, self._guess)
        if pays and library.takes_any(self._matrix):
            self._reduced = self._reduced or calls.ReducedEigh(self._matrix)
            return self._reduced.values(count)
        self._whole = self._whole or eigh(self._matrix)
        return self._whole[0][:, :count]

    def pairs(self, count: int, spare: int) -> tuple[Tensor, Tensor]:
        batch, side, _ = self._matrix.shape
        if self._whole is not None:
            return self.values(count), self._whole[1][:, : count - spare]
        if self._reduced is not None and kernel_pays(batch, side, count):
            return _rescued(self._matrix, *self._reduced.pairs(count, spare))
        return eigh(self._matrix, count, spare)


def _rescued(
    matrix: Tensor, values: Tensor, vectors: Tensor, succeeded: bool
) -> tuple[Tensor, Tensor]:
    """The kernel's results. Its inverse iteration can stall in a large, tight cluster."""
    if not succeeded:
        failed = vectors[:, 0, 0].isnan()
        values[failed], again = torch_eigh(matrix[failed], values.shape[1])
        vectors[failed] = again[:, : vectors.shape[1]]
    return values, vectors


def torch_eigh(matrix: Tensor, count: int, *, is_guarded: bool = True) -> tuple[Tensor, Tensor]:
    """The kernel's twin."""
    values, vectors = _factored(_lapack_eigh, matrix, is_guarded)
    # If LAPACK's order were wrong, these values would not fit the vectors, which a check can see.
    return values.topk(count).values, vectors.mH[:, -count:].flip(1)


def _lapack_eigh(matrix: Tensor) -> tuple[Tensor, ...]:
    if matrix.shape[0] <= _MAX_EIGH_BATCH:
        return tuple(torch.linalg.eigh(matrix))
    parts = [torch.linalg.eigh(part) for part in matrix.split(_MAX_EIGH_BATCH)]
    return tuple(map(torch.cat, zip(*parts, strict=True)))


def _lapack_svd(matrix: Tensor) -> tuple[Tensor, ...]:
    if matrix.shape[1] < matrix.shape[2]:  # LAPACK is quicker on a tall matrix.
        S, Vh, Uh = _lapack_svd(matrix.mH)
        return S, Uh, Vh
    U, S, Vh = torch.linalg.svd(matrix, full_matrices=False)
    return S, U.mH, Vh


def _factored(lapack: Factorization, matrix: Tensor, is_guarded: bool) -> tuple[Tensor, ...]:
    """`lapack` as it is if that is safe, then on normalised matrices, and then in float64."""
    on_accelerator = devices.is_accelerator(matrix.device)
    with contextlib.suppress(_NoConvergence):
        if not on_accelerator and _is_finite(matrix):
            results = lapack(matrix)
            # Single-precision LAPACK can return NaN for a matrix with scattered zero rows.
            if all(map(_is_finite, results)):
                return results
        elif on_accelerator and not is_guarded and not devices.is_limited(matrix.device):
            return lapack(matrix.nan_to_num(0, 0, 0))
        elif on_accelerator:
            normalised, size = _normalised(matrix)
            on_host = devices.is_limited(matrix.device)
            return _like(matrix, lapack(normalised.cpu() if on_host else normalised), size)
    return _in_double(lapack, matrix)


def _in_double(lapack: Factorization, matrix: Tensor) -> tuple[Tensor, ...]:
    normalised, size = _normalised(to_double(matrix))
    return _like(matrix, _or_nan(lapack, normalised), size)


def _or_nan(lapack: Factorization, matrix: Tensor) -> tuple[Tensor, ...]:
    """NaN for just the matrices on which `lapack` raises, which are found by halving the batch."""
    try:
        return lapack(matrix)
    except _NoConvergence:
        if len(matrix) > 1:
            halves = [_or_nan(lapack, half) for half in matrix.chunk(2)]
            return tuple(map(torch.cat, zip(*halves, strict=True)))
    side, nan = min(matrix.shape[1:]), torch.full_like(matrix, torch.nan)
    blocks = (nan,) if lapack is _lapack_eigh else (nan.mT[:, :side], nan[:, :side])
    return nan.real[:, 0, :side], *blocks


def _like(matrix: Tensor, results: tuple[Tensor, ...], size: Tensor) -> tuple[Tensor, ...]:
    """The `results` for `matrix / size`, as those for `matrix` on its device and in its dtype."""
    values = (results[0].to(size.device) * size).to(matrix.dtype.to_real()).to(matrix.device)
    return values, *(vectors.to(matrix.dtype).to(matrix.device) for vectors in results[1:])


def to_double(tensor: Tensor) -> Tensor:
    """In float64 or complex128; on the host if the device has neither."""
    tensor = tensor.cpu() if devices.is_limited(tensor.device) else tensor
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def graded_eigh(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`eigh` of a positive semidefinite matrix whose rows' rounding errors shrink with their size.

    Plain `eigh` loses eigenvalues below `eps` times the first; this keeps them down to `eps²`.
    Without a cheap doubled precision, it takes the eigenvectors of `T - Σ μ (T + μ)⁻¹` over poles μ
    at every scale. That increasing function of T spreads its eigenvalues as a logarithm would, and
    Cholesky factors keep the small rows' accuracy.
    """
    wide = doubled_dtype(matrix.dtype, matrix.device)
    if wide is not None and not devices.is_accelerator(matrix.device):
        values, vectors = eigh(matrix.to(wide), count)
        return values.to(matrix.dtype.to_real()), vectors.to(matrix.dtype)
    size = matrix.diagonal(dim1=1, dim2=2).real.amax(1).clamp_min(tiny(matrix))[:, None, None]
    unit, identity, real = matrix / size, identity_like(matrix), matrix.dtype.to_real()
    last = int(math.log(eps(matrix) ** 1.5, _POLE_RATIO[real]))  # Well above the rounding errors.
    poles = _POLE_RATIO[real] ** torch.arange(1, last + 1, dtype=real, device=matrix.device)
    poles = poles[:, None, None, None]
    shifted = torch.addcmul(unit, poles, identity)
    lower, failed = devices.linalg("cholesky_ex", shifted)
    # Where a pivot cancels, the rows are not graded at this scale: the pole would only add error.
    pivots, entries = (x.diagonal(dim1=2, dim2=3).real for x in (lower, shifted))
    kept = (pivots.square() / entries).amin(2).sub_(failed)
    roots = solve_lower(lower, poles.sqrt() * identity).where(
        kept[..., None, None] > _LEAST_PIVOT, 0
    )
    roots = roots.transpose(0, 1).flatten(1, 2)
    spread = torch.baddbmm(unit, roots.mH, roots, alpha=-1)
    reported, vectors = eigh(spread, count)
    # The values come from the vectors, so no later check could see that these were the wrong ones.
    is_wrong = (row_dots(vectors, multiply(vectors, spread)) - reported).abs_() > eps(unit) ** 0.25
    values = row_dots(vectors, multiply(vectors, matrix)).cummin(1).values
    return values.masked_fill_(is_wrong, torch.nan), vectors


def svd(matrix: Tensor, *, is_guarded: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """`Uh, S, Vh`: both sets of vectors as blocks. `is_guarded` is as for `eigh`."""
    batch, rows, columns = matrix.shape
    if matrix.numel() and jacobi_pays(batch, rows, columns) and library.takes(matrix.real):
        U, S, Vh, *_ = small_calls.small_svd(matrix.resolve_conj(), min(rows, columns))
        return U.mH, S, Vh
    S, Uh, Vh = _factored(_lapack_svd, matrix, is_guarded)
    return Uh, S, Vh


def svd_in_double(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`svd` by LAPACK in float64, rounded to the matrix's dtype."""
    S, Uh, Vh = _in_double(_lapack_svd, matrix)
    return Uh, S, Vh


def solve_lower(lower: Tensor, block: Tensor) -> Tensor:
    """`lower⁻¹ @ block`."""
    return devices.linalg("solve_triangular", lower, block, upper=False)


def _is_finite(tensor: Tensor) -> bool:
    return cmath.isfinite(tensor.sum().item())


def _normalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix over its `(b, 1)` largest entry, and that entry.

    Entries near underflow are dropped, because LAPACK can fail to converge on them.
    """
    size = matrix.abs().amax((1, 2), keepdim=True).clamp_min(tiny(matrix))
    matrix = matrix / size
    if matrix.is_complex():
        matrix = matrix.where(matrix.abs() > eps(matrix) ** 2, 0)  # NaN fails the test too.
    else:
        matrix = matrix.nan_to_num_(0, 0, 0).hardshrink(eps(matrix) ** 2)
    return matrix, size[:, 0]
