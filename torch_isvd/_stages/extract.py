"""Steps 5 to 7 of the paper's Algorithm 2, and how good the triplets are."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import combine, eps, magnitude, row_norms, tiny
from .._linalg.context import Context
from .._linalg.orthonormal import orthonormalize
from .._linalg.small import svd
from .._matrices.base import Matrix

PROMISED_ERROR = 1e-2
"""The relative error in each singular value that default settings stay within."""


class Triplets(NamedTuple):
    """Singular triplets, with both sets of vectors as blocks."""

    Uh: Tensor
    S: Tensor
    Vh: Tensor

    def adjoint(self) -> "Triplets":
        return Triplets(self.Vh, self.S, self.Uh)


def extract(A: Matrix, basis: Tensor, rank: int, context: Context) -> Triplets:
    """The leading triplets of `Q Qᴴ A`. No Gram matrix of A is used, so small values survive."""
    basis, _ = orthonormalize(basis, context)
    right, factor = orthonormalize(A.left(basis), context)
    return triplets_of(basis, factor, right, rank)


def triplets_of(left: Tensor, core: Tensor, right: Tensor, rank: int) -> Triplets:
    """The leading triplets of `leftᴴ core right`, for orthonormal `left` and `right`."""
    Wh, S, Zh = svd(core)
    S = S[:, :rank] + 0 * core.real.sum((-2, -1))[:, None]  # Keeps NaN, which `svd` drops.
    return Triplets(combine(Wh[:, :rank], left), S, combine(Zh[:, :rank], right))


def residual_norms(A: Matrix, triplets: Triplets) -> Tensor:
    """`‖A v - σ u‖ / σ₁` for each triplet."""
    Uh, S, Vh = triplets
    unit = magnitude(S, -1)[..., None]
    return row_norms((A.right(Vh) - S[..., None] * Uh) / unit)


def value_errors(S: Tensor, residuals: Tensor, beyond: Tensor) -> Tensor:
    """The estimated worst relative error of values `S` whose triplets have these residual norms.

    `beyond` estimates the largest value outside the basis. With a gap to it, the error is of second
    order in the residual; without one, of first order. Residuals at rounding level count as none.
    """
    residuals = (residuals - 16 * eps(S) * S[:, :1]).clamp_min(0)
    with_gap = residuals**2 / (2 * (S**2 - beyond**2)).clamp_min(tiny(S))
    return torch.minimum(with_gap, 2 * residuals / S.clamp_min(tiny(S))).amax(-1)


def resolvable(squares: Tensor, rank: int) -> Tensor:
    """Whether the rounding of `A Aᴴ`, of the size of its first eigenvalue, spares the k-th."""
    return squares[:, rank - 1] > 500 * eps(squares) * squares[:, 0]


def fix_phases(U: Tensor, Vh: Tensor, factor: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Make the largest entry of each column of U real and positive, and multiply both by `factor`.

    The arguments may be overwritten.
    """
    if not U.is_complex():
        (low, at_low), (high, at_high) = U.detach().min(-2), U.detach().max(-2)
        flip = torch.where(high == -low, at_low < at_high, high < -low)  # The first of equals.
        sign = torch.where(flip[..., None, :], -factor, factor)
        return U.mul_(sign), Vh.mul_(sign.mT)
    pivot = U.abs().argmax(dim=-2, keepdim=True)
    phase = U.gather(-2, pivot).sgn() * factor
    U = U * phase.conj()
    # Rounding must leave the pivot real, and still the largest among ties.
    largest = U.abs().amax(dim=-2, keepdim=True) * (1 + eps(U))
    return U.scatter(-2, pivot, largest.to(U.dtype)), Vh * phase.mT
