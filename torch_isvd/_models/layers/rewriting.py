"""New factors for a weight that was written to, in the old ones' form and at the rank it needs."""

import dataclasses
import warnings

import torch
from torch import Tensor

from ..._support.precision import full_precision, working_dtype
from .factors import Factors, balanced, pivoted

_ROUNDING = 0.4  # Rounding twice changes a tensor by about 0.3 eps of its norm.


def scaled(old: Factors, number: Tensor | complex) -> Factors:
    """Only `right` is scaled, since pivoted factors hold ratios in `left`."""
    return dataclasses.replace(old, right=_finite(old.right * number))


def added(old: Factors, change: Tensor) -> Factors:
    with full_precision(change.device):
        matrices = old.map(lambda factor: factor.to(change.dtype)).product() + change
        return _refactored(_finite(matrices), change.norm(), old)


def replaced(old: Factors, matrices: Tensor) -> Factors:
    with full_precision(matrices.device):
        return _refactored(_finite(matrices), matrices.norm(), old)


def _finite(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise ValueError("a factored weight cannot hold NaN or inf")
    return values


def _refactored(matrices: Tensor, written: Tensor, old: Factors) -> Factors:
    """Drops no more than the rounding error of what was written, whose norm is `written`."""
    noise = _ROUNDING * torch.finfo(old.right.dtype).eps * written
    _, values, right = torch.linalg.svd(matrices, full_matrices=False)
    # The sums in a product of factors leave a few eps of the precision that they were taken in.
    floor = 4 * torch.finfo(working_dtype(old.right.dtype)).eps * matrices.norm()
    tails = values.square().sum(0).flip(0).cumsum(0).sqrt()
    right = right[:, : max(int((tails > noise + floor).sum()), 1)]
    left = matrices @ right.mH  # Projecting the rows keeps a zero padding row zero.
    if old.order is not None:
        return pivoted(left, right, by_columns=old.by_columns)
    if left.numel() + right.numel() > matrices.numel():
        warnings.warn(
            f"a write raised a factored weight's rank from {old.rank} to {right.shape[1]}, so it "
            "is now larger than a dense one; torch_isvd.decompress(model) makes it dense",
            stacklevel=2,
        )
    return Factors(*balanced(left, right))
