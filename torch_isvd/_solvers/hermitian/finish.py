"""The last steps of every eigensolver: the values, their order, the phases, and the check.

One product of A with the vectors gives their Rayleigh quotients, which are the values returned, and
their true residuals. The check trusts no eigensolver. It asks that:

- the vectors are orthonormal;
- each residual is as small as the solver claimed, or too small to matter beside its gap;
- the values agree with those that the solver reported.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.blocks import eps, row_dots, row_norms, slices, tiny
from ..._linalg.extremes import Which, most_extreme_first, scores
from ..._linalg.phases import fix_phases
from ..._linalg.probes import probe
from ..._linalg.products import plain_multiply
from ..._linalg.tolerances import LEAST_GAP
from ..._matrices.base import Matrix
from ..accuracy.goal import VECTOR_ERROR, Goal
from ..solution import Solution
from .stopping import VALUE_ROUNDING, nearest_gaps

_PROMISE = 0.01
_CLAIM_MARGIN = 1.5  # The stopping rule aims at less than half of what is promised.
# A residual may always be as large as the least promised gap allows, but between these numbers of
# rounding errors of ‖A‖. In float32 the first is just that size.
_ROUNDING = (25, 1000)
_PRODUCT_ENTRIES = 2**21  # The vectors of a large sparse matrix are multiplied a few at a time.


class Eigenpairs(NamedTuple):
    """What a solver found, in units of `scale`. Scores are those of `_linalg/extremes.py`."""

    block: Tensor
    """`(batch, k, n)`: the conjugated vectors."""
    scores: Tensor
    residuals: Tensor | float
    following: Tensor
    """`(batch, 1)`: an upper estimate of the first discarded score."""
    norm: Tensor
    """`(batch, 1)`: a lower bound on ‖A‖."""
    scale: Tensor
    """`(batch, 1)`. It is NaN for a matrix that is not finite."""
    converged: Tensor | bool = True


def finish(A: Matrix, found: Eigenpairs, which: Which, goal: Goal) -> Solution:
    """The vectors as `U` and the values as `S`. `tail_values` holds ‖A‖ and the next score."""
    values, residuals = _quotients(A, found.block, found.scale)
    norm = torch.maximum(found.norm, values.abs().amax(1, keepdim=True)).clamp_min(tiny(values))
    passed = _passes(found, scores(values, which), residuals, norm, A.eps or eps(values), goal)
    values, block = most_extreme_first(values * found.scale, found.block, which)
    V, nothing = fix_phases(block, block[..., :0])
    return Solution(
        V,
        values,
        nothing,
        tail_values=torch.cat([norm, found.following], dim=1) * found.scale,
        finite=found.scale[:, 0].isfinite() & ~values.isinf().any(1),
        converged=passed & found.converged,
        residuals=residuals / norm,
    )


def _quotients(A: Matrix, block: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's Rayleigh quotient and residual, for `A / scale`."""
    width = max(_PRODUCT_ENTRIES // A.rows, 8) if A.in_memory else block.shape[1]
    values, residuals = [], []
    for part in slices(block.shape[1], width):
        rows = block[:, part]
        image = A.plain_right(rows).div_(scale[..., None])
        values.append(row_dots(rows, image))
        residuals.append(row_norms(image.addcmul_(values[-1][..., None], rows, value=-1)))
    return torch.cat(values, dim=1), torch.cat(residuals, dim=1)


def _passes(
    found: Eigenpairs, measured: Tensor, residuals: Tensor, norm: Tensor, unit: float, goal: Goal
) -> Tensor:
    block = found.block
    weights = probe(block.shape[1], measured).expand_as(measured)[:, None].to(block.dtype)
    skews = plain_multiply(plain_multiply(weights, block), block.mH) - weights
    passed = skews.abs().amax((1, 2)) <= (block.shape[1] * eps(block)) ** 0.5

    rounding = norm * min(max(_PROMISE * LEAST_GAP, _ROUNDING[0] * unit), _ROUNDING[1] * unit)
    gaps = (found.scores - found.following).clamp_min(0)
    gaps = torch.minimum(gaps, nearest_gaps(found.scores)) if goal.vectors else gaps
    value_errors = VECTOR_ERROR * measured.abs() + VALUE_ROUNDING * unit * norm
    harmless = torch.minimum(VECTOR_ERROR * gaps, (value_errors * gaps).sqrt())
    # With no gap, only the value is promised, and its error is at most the residual.
    harmless = torch.where(gaps < norm * (LEAST_GAP / 2), value_errors, harmless)
    allowed = torch.maximum(harmless, rounding + _CLAIM_MARGIN * found.residuals)
    if goal.tol is not None:
        allowed = torch.minimum(allowed, goal.tol * norm)
    agrees = (measured - found.scores).abs() <= value_errors + rounding
    return passed & ((residuals <= allowed) & agrees).all(1)
