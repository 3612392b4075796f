"""The check of a solved system, which trusts none of the kernels or factorizations behind it."""

import torch
from torch import Tensor

from .._linalg.blocks import eps, row_norms, tiny
from .._linalg.probes import probe
from .._linalg.products import plain_multiply
from .system import ScaledSystem, Solved

RESIDUAL_SHARE = 3e-3
"""Of the sum of an equation's four terms. The iterations stop at 4e-3 of one of them."""

RESIDUAL_ROUNDING = 50
"""A product with D may be off by this many rounding errors of σ₁."""


def failures(system: ScaledSystem, solved: Solved) -> Tensor:
    """Which matrices have finite input, and a solution that misses one combination of equations."""
    (A, unit, (Uh, _, Vh), _, b, c, _), (x, y, values, converged) = system, solved
    given, found = row_norms(b) + row_norms(c), row_norms(x) + row_norms(y)
    rounding = RESIDUAL_ROUNDING * (A.eps or eps(values)) / RESIDUAL_SHARE
    weights = probe(values.shape[1], values)
    size = torch.linalg.vector_norm(weights)
    weights = weights / given.addcmul(found, values + rounding).clamp_min_(tiny(values) ** 0.5)
    weights, values = weights[:, None].to(x.dtype), values[..., None]

    def outside(row: Tensor, basis: Tensor) -> Tensor:
        return row - plain_multiply(plain_multiply(row, basis.mH), basis)

    Dx = A.plain_left(outside(plain_multiply(weights, x), Uh)).div_(unit)
    Dy = A.plain_right(outside(plain_multiply(weights, y), Vh)).div_(unit)
    first = outside(plain_multiply(weights, torch.addcmul(b, values, x, value=-1)) + Dy, Uh)
    second = outside(plain_multiply(weights, torch.addcmul(c, values, y, value=-1)) + Dx, Vh)
    passed = (row_norms(first) + row_norms(second))[:, 0] <= RESIDUAL_SHARE * size
    is_finite = (given.sum(1) + 0 * unit[:, 0, 0]).isfinite()
    return is_finite & ~(passed & converged)
