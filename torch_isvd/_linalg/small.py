"""Factorizations of the small matrices, safe to call on a batch with NaN in it.

LAPACK raises on NaN for the whole batch. Here such a matrix gets NaN values, and the vectors of a
zero matrix. A device that lacks a factorization has it done on the host.
"""

import cmath
import contextlib
import math

import torch
from torch import Tensor

from .._kernels import calls, library
from .._support import devices
from .._support.precision import doubled_dtype
from .blocks import eps, identity_like, row_dots, tiny
from .products import multiply

_MAX_EIGH_BATCH = 16384  # cuSOLVER's batched eigh fails above about 32,000 matrices.
# The kernel gives each matrix one thread. It beats LAPACK up to the first side in any case, and up
# to the second if few threads are left idle and, for one matrix, few vectors are wanted.
_KERNEL_SIDES = (512, 2560)
_KERNEL_SHARE = 0.4
_LEAST_PIVOT = 1e-3  # Of its row's entry. The pole then adds at most 30 rounding errors.
_POLE_RATIO = {torch.float32: 1e-2, torch.float64: 1e-4}  # Each costs a digit or two of a gap.


def kernel_pays(batch: int, side: int, count: int) -> bool:
    """Whether the eigensolver kernel beats LAPACK for `count` vectors of matrices of this side."""
    if side <= _KERNEL_SIDES[0]:
        return True
    is_busy = side <= _KERNEL_SIDES[1] and 2 * batch >= torch.get_num_threads()
    return is_busy and (batch > 1 or count <= _KERNEL_SHARE * side)


def eigh(matrix: Tensor, count: int | None = None, spare: int = 0) -> tuple[Tensor, Tensor]:
    """The `count` leading eigenvalues of Hermitian `(b, w, w)` matrices, and their block.

    The last `spare` values get no vector.
    """
    batch, side, _ = matrix.shape
    count = side if count is None else count
    if not (kernel_pays(batch, side, count) and library.takes(matrix)):
        values, vectors = torch_eigh(matrix, count)
        return values, vectors[:, :-spare] if spare else vectors
    return _rescued(matrix, *calls.eigh(matrix, count, spare))


class Eigenproblem:
    """`eigh` for a caller who must see some values to know how many it wants, past `guess`."""

    def __init__(self, matrix: Tensor, guess: int = 1) -> None:
        self._matrix, (batch, side, _) = matrix, matrix.shape
        self._reduced, self._whole = None, (matrix, matrix)
        if side > calls.JACOBI_SIDE and kernel_pays(batch, side, guess) and library.takes(matrix):
            self._reduced = calls.ReducedEigh(matrix)
        else:
            self._whole = eigh(matrix)

    def values(self, count: int) -> Tensor:
        return self._reduced.values(count) if self._reduced else self._whole[0][:, :count]

    def pairs(self, count: int, spare: int) -> tuple[Tensor, Tensor]:
        if self._reduced is None:
            return self.values(count), self._whole[1][:, : count - spare]
        if not kernel_pays(len(self._matrix), self._matrix.shape[1], count):
            return eigh(self._matrix, count, spare)
        return _rescued(self._matrix, *self._reduced.pairs(count, spare))


def _rescued(
    matrix: Tensor, values: Tensor, vectors: Tensor, succeeded: bool
) -> tuple[Tensor, Tensor]:
    """The kernel's results. Its inverse iteration can stall in a large, tight cluster."""
    if not succeeded:
        failed = vectors[:, 0, 0].isnan()
        values[failed], again = torch_eigh(matrix[failed], values.shape[1])
        vectors[failed] = again[:, : vectors.shape[1]]
    return values, vectors


def torch_eigh(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The kernel's twin."""
    if _is_harmless(matrix):
        with contextlib.suppress(RuntimeError):
            values, vectors = torch.linalg.eigh(matrix)
            if _is_harmless(vectors):  # LAPACK can return NaN without reporting an error.
                return values[:, -count:].flip(1), vectors.mH[:, -count:].flip(1)
    device, (matrix, size) = matrix.device, _normalised(matrix)
    # Single-precision LAPACK can fail to converge on a matrix with scattered zero rows.
    dtype = matrix.dtype
    if not devices.is_accelerator(device):
        matrix = matrix.to(doubled_dtype(dtype, device) or dtype)
    if matrix.shape[0] <= _MAX_EIGH_BATCH:
        values, vectors = torch.linalg.eigh(matrix)
    else:
        parts = [torch.linalg.eigh(part) for part in matrix.split(_MAX_EIGH_BATCH)]
        values, vectors = map(torch.cat, zip(*parts, strict=True))
    values, vectors = values[:, -count:].flip(1), vectors.mH[:, -count:].flip(1)
    return values.to(device, size.dtype) * size, vectors.to(device, dtype)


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
    lower, failed = torch.linalg.cholesky_ex(shifted)
    # Where a pivot cancels, the rows are not graded at this scale: the pole would only add error.
    pivots, entries = (x.diagonal(dim1=2, dim2=3).real for x in (lower, shifted))
    kept = (pivots.square() / entries).amin(2).sub_(failed)
    roots = solve_lower(lower, poles.sqrt() * identity).where(
        kept[..., None, None] > _LEAST_PIVOT, 0
    )
    roots = roots.transpose(0, 1).flatten(1, 2)
    vectors = eigh(torch.baddbmm(unit, roots.mH, roots, alpha=-1), count)[1]
    return row_dots(vectors, multiply(vectors, matrix)).cummin(1).values, vectors


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`Uh, S, Vh`: both sets of vectors as blocks."""
    if matrix.shape[1] < matrix.shape[2]:  # LAPACK is quicker on a tall matrix.
        Vh, S, Uh = svd(matrix.mH)
        return Uh, S, Vh
    if _is_harmless(matrix):
        with contextlib.suppress(RuntimeError):
            U, S, Vh = torch.linalg.svd(matrix, full_matrices=False)
            return U.mH, S, Vh
    device, (matrix, size) = matrix.device, _normalised(matrix)
    U, S, Vh = torch.linalg.svd(matrix, full_matrices=False)
    return U.mH.to(device), S.to(device) * size, Vh.to(device)


def solve_lower(lower: Tensor, block: Tensor) -> Tensor:
    """`lower⁻¹ @ block`."""
    if lower.is_complex() and devices.is_limited(lower.device):
        inverse = torch.linalg.solve_triangular(
            lower.cpu(), identity_like(lower).cpu(), upper=False
        )
        return inverse.to(lower.device) @ block
    return torch.linalg.solve_triangular(lower, block, upper=False)


def _is_harmless(matrix: Tensor) -> bool:
    """Whether it can be seen for free that the batch is finite, so LAPACK may try it as it is."""
    return not devices.is_accelerator(matrix.device) and cmath.isfinite(matrix.sum().item())


def _normalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix over its `(b, 1)` largest entry, on a device that can factor it.

    Entries near underflow are dropped, because LAPACK can fail to converge on them.
    """
    size = matrix.abs().amax((1, 2), keepdim=True).clamp_min(tiny(matrix))
    matrix = matrix / size
    if matrix.is_complex():
        matrix = matrix.where(matrix.abs() > eps(matrix) ** 2, 0)  # NaN fails the test too.
    else:
        matrix = matrix.nan_to_num_(0, 0, 0).hardshrink(eps(matrix) ** 2)
    return matrix.cpu() if devices.is_limited(matrix.device) else matrix, size[:, 0]
