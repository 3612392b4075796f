"""New factors for a weight that was written to, in the old ones' form and at the rank it needs.

What is written is dense, but usually of low rank, as when an adapter is merged. It is factored by
a randomized range finder, so only a write of high rank costs as much as a full SVD.
"""

import dataclasses
import math
import warnings

import torch
from torch import Tensor

from ..._support import devices
from ..._support.precision import full_precision, working_dtype
from .factors import Factors, balanced, pivoted

_ROUNDING = 0.4  # Rounding twice changes a tensor by about 0.3 eps of its norm.
_SUMMING = 4  # The sums in a product of factors leave a few eps of the precision that they use.
_FIRST_WIDTH = 24  # Enough for an adapter of rank 16. The width doubles until the rest is rounding.


def scaled(old: Factors, number: Tensor | complex) -> Factors:
    """Only `right` is scaled, since pivoted factors hold ratios in `left`."""
    return dataclasses.replace(old, right=_finite(old.right * number))


def added(old: Factors, change: Tensor) -> Factors:
    with full_precision(change.device):
        left, right = old.map(lambda factor: factor.to(change.dtype)).pair()
        old_norm = float(((left.mH @ left) * (right @ right.mH).mT).sum().abs().sqrt())
        written = float(_finite(change.norm()))
        tolerance = _rounding_error(old, written, max(old_norm, written))
        more_left, more_right, error = _thin_factors(change, _FIRST_WIDTH, tolerance)
        left, right = torch.cat([left, more_left], -1), torch.cat([right, more_right], -2)
        return _like(old, *truncated(left, right, math.sqrt(tolerance**2 - error**2)))


def replaced(old: Factors, matrices: Tensor) -> Factors:
    with full_precision(matrices.device):
        written = float(_finite(matrices.norm()))
        tolerance = _rounding_error(old, written, written)
        left, right, error = _thin_factors(matrices, old.rank + _FIRST_WIDTH, tolerance)
        return _like(old, *truncated(left, right, math.sqrt(tolerance**2 - error**2)))


def truncated(left: Tensor, right: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`U S` and `Vh` of `left @ right`, at the lowest rank that loses at most `tolerance`."""
    basis, triangle = devices.linalg("qr", right.mH)
    left = left @ triangle.mH
    _, values, directions = devices.linalg(
        "svd", devices.linalg("qr", left, mode="r").R, full_matrices=False
    )
    tails = values.square().sum(0).flip(0).cumsum(0).sqrt()
    directions = directions[:, : max(int((tails > tolerance).sum()), 1)]
    # Projecting the rows, and not taking U from the SVD, keeps an embedding's padding row zero.
    return left @ directions.mH, directions @ basis.mH


def _finite(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise ValueError("a factored weight cannot hold NaN or inf")
    return values


def _rounding_error(old: Factors, written: float, whole: float) -> float:
    """What may be dropped, given the norms of what was written and of the whole weight."""
    stored, summed = (torch.finfo(x).eps for x in (old.right.dtype, working_dtype(old.right.dtype)))
    return _ROUNDING * stored * written + _SUMMING * summed * whole


def _thin_factors(matrices: Tensor, width: int, tolerance: float) -> tuple[Tensor, Tensor, float]:
    """Factors of `matrices` within `tolerance`, and the norm of their error."""
    groups, rows, columns = matrices.shape
    generator = torch.Generator().manual_seed(0)  # The caller's random numbers are not disturbed.
    while 2 * width <= min(rows, columns):
        sketch = torch.randn(groups, width, rows, generator=generator, device="cpu").to(matrices)
        basis = devices.linalg("qr", (sketch @ matrices).mH).Q
        # One step of subspace iteration keeps rounding noise out of the basis.
        basis = devices.linalg("qr", matrices.mH @ devices.linalg("qr", matrices @ basis).Q).Q
        left = matrices @ basis
        error = float(torch.baddbmm(matrices, left, basis.mH, alpha=-1).norm())
        if error <= tolerance:
            return left, basis.mH, error
        width *= 2
    basis = devices.linalg("qr", matrices.mH).Q
    return matrices @ basis, basis.mH, 0.0


def _like(old: Factors, left: Tensor, right: Tensor) -> Factors:
    if old.order is not None:
        return pivoted(left, right, by_columns=old.by_columns)
    if left.numel() + right.numel() > math.prod(old.shape):
        warnings.warn(
            f"a write raised a factored weight's rank from {old.rank} to {right.shape[1]}, so it "
            "is now larger than a dense one; torch_isvd.decompress(model) makes it dense",
            stacklevel=2,
        )
    return Factors(*balanced(left, right))
