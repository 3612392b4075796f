"""Singular triplets of a batch of matrices, and their residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import magnitude, row_norms
from .base import Matrix


class Triplets(NamedTuple):
    """Singular triplets, with both sets of vectors as blocks."""

    Uh: Tensor
    S: Tensor
    Vh: Tensor

    def adjoint(self) -> "Triplets":
        return Triplets(self.Vh, self.S, self.Uh)


def residual_norms(A: Matrix, triplets: Triplets) -> Tensor:
    """`‖A v - σ u‖ / σ₁` for each triplet."""
    Uh, S, Vh = triplets
    unit = magnitude(S, -1)[..., None]
    return row_norms(torch.addcmul(A.right(Vh), S[..., None], Uh, value=-1).div_(unit))


def worst_residuals(A: Matrix, triplets: Triplets) -> Tensor:
    """`max(‖A v - σ u‖, ‖Aᴴ u - σ v‖) / σ₁` for each triplet."""
    return residual_norms(A, triplets).maximum(residual_norms(A.adjoint(), triplets.adjoint()))
