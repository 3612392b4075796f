"""Steps 5 to 7 of the paper's Algorithm 2: from a basis of the left subspace to triplets."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import magnitude, row_norms
from .._linalg.context import Context
from .._linalg.orthonormal import normalize, orthonormalize
from .._linalg.products import combine, gram, subtract
from .._linalg.small import svd
from .._matrices.base import Matrix
from .accuracy.goal import Goal
from .sketched.refiners.base import ritz_pairs


class Triplets(NamedTuple):
    """Singular triplets, with both sets of vectors as blocks."""

    Uh: Tensor
    S: Tensor
    Vh: Tensor

    def adjoint(self) -> "Triplets":
        return Triplets(self.Vh, self.S, self.Uh)


def from_any_basis(A: Matrix, basis: Tensor, rank: int, context: Context) -> Triplets:
    """The leading triplets of `Q Qᴴ A`, by an SVD, which keeps small values in any basis."""
    basis, _ = orthonormalize(basis, context)
    right, factor = orthonormalize(A.left(basis), context)
    Wh, S, Zh = svd(factor)
    return Triplets(combine(Wh[:, :rank], basis), S[:, :rank], combine(Zh[:, :rank], right))


def from_refined_block(A: Matrix, block: Tensor, rank: int, context: Context) -> Triplets:
    """The same by `eigh`, which is batched everywhere. The block's large directions come first."""
    basis, _ = orthonormalize(block, context)
    image = A.left(basis)
    count = min(rank + 1, basis.shape[1])
    weights = ritz_pairs(gram(image), count, Goal(rank), context)[1][:, :rank]
    return from_image(straightened(combine(weights, basis)), combine(weights, image), context)


def from_image(Uh: Tensor, image: Tensor, context: Context) -> Triplets:
    """From Ritz vectors and `image = Uᴴ A`, whose rows are orthogonal but for rounding."""
    Vh, lengths = normalize(image, context)
    return Triplets(Uh, lengths.cummin(1).values, Vh)


def straightened(block: Tensor) -> Tensor:
    """A nearly orthonormal block with that error squared, by Gram-Schmidt to first order."""
    excess = gram(block).tril_()
    excess.diagonal(dim1=1, dim2=2).sub_(1).mul_(0.5)
    return subtract(block, excess, block)


def residual_norms(A: Matrix, triplets: Triplets) -> Tensor:
    """`‖A v - σ u‖ / σ₁` for each triplet."""
    Uh, S, Vh = triplets
    unit = magnitude(S, -1)[..., None]
    return row_norms(torch.addcmul(A.right(Vh), S[..., None], Uh, value=-1).div_(unit))


def worst_residuals(A: Matrix, triplets: Triplets) -> Tensor:
    """`max(‖A v - σ u‖, ‖Aᴴ u - σ v‖) / σ₁` for each triplet."""
    return residual_norms(A, triplets).maximum(residual_norms(A.adjoint(), triplets.adjoint()))
