"""The check of a solved system, which trusts none of the kernels or factorizations behind it."""

import torch
from torch import Tensor

from .._linalg.blocks import eps, row_norms, tiny
from .._linalg.probes import probe, probe_norm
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
    terms = given.addcmul(found, values + rounding).clamp_min_(tiny(values) ** 0.5)
    weights = (probe(values.shape[1], values) / terms)[:, None].to(x.dtype)
    raised = weights * values[:, None]

    def outside(row: Tensor, basis: Tensor) -> Tensor:
        return torch.baddbmm(row, plain_multiply(row, basis.mH), basis, alpha=-1)

    def residual(product: Tensor, own: Tensor, right_side: Tensor, basis: Tensor) -> Tensor:
        row = torch.baddbmm(product.div_(unit), weights, right_side).baddbmm_(raised, own, alpha=-1)
        return row_norms(outside(row, basis))[:, 0]

    error = residual(A.plain_right(outside(weights @ y, Vh)), x, b, Uh)
    error += residual(A.plain_left(outside(weights @ x, Uh)), y, c, Vh)
    passed = error <= RESIDUAL_SHARE * probe_norm(values.shape[1])
    is_finite = torch.maximum(given.amax(1), unit[:, 0, 0]) < torch.inf
    return is_finite > (passed if converged is True else passed & converged)
