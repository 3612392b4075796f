"""Whether the rounding errors of forming and factoring `G = A Aᴴ` are too small to matter.

`squares` are G's leading eigenvalues, with one more than are kept if there are so many.
"""

import math

import torch
from torch import Tensor

from ..._linalg.arrays import Array, ignoring_nan, limits, namespace
from ..._linalg.small import EIGH_NOISE
from ..._linalg.tolerances import LEAST_GAP
from .goal import ROUNDING, VALUE_ERROR, VECTOR_ERROR, Goal, inner_gaps

GRAM_NOISE = 1.0 + EIGH_NOISE
"""In rounding errors of G's norm. Forming it in two-level sums adds about one."""


@ignoring_nan
def resolves(squares: Array, noise: Array, goal: Goal, *, is_measured: bool = False) -> Array:
    """Whether errors of size `noise` in G, one for all or one for each kept value, do no harm.

    They must be small beside what is discarded, unless the approximation's error `is_measured`.
    """
    xp, (rounding, _), values = namespace(squares), limits(noise), squares.clip(min=0) ** 0.5
    top, kept = values[:, :1], values[:, : goal.rank]
    following = values[:, goal.rank : goal.rank + 1] if values.shape[1] > goal.rank else 0
    floor = top * (ROUNDING * rounding)
    # The first discarded value may itself be nothing but noise.
    discarded = (following * following - noise[:, -1:]).clip(min=0) ** 0.5
    allowed = (kept if is_measured else discarded) * (2 * VALUE_ERROR) + floor
    if goal.subspaces:
        gaps = inner_gaps(values, goal.rank) if goal.vectors else kept - following
        gaps = xp.maximum(gaps, LEAST_GAP * kept)
        allowed = xp.minimum(allowed, gaps * (2 * VECTOR_ERROR) + floor / 10)
    if goal.tol is not None:
        allowed = xp.minimum(allowed, top * max(goal.tol, ROUNDING / 2 * rounding))
    # An error e in θ moves σ by e / σ, and by no more than √e.
    return (noise <= allowed * (kept + floor)).all(1)


@ignoring_nan
def resolves_with_cut(squares: Array, noise: Array, goal: Goal) -> Array:
    """`resolves` and a stricter test of the gap at the cut, for where more precision can be had.

    Mixing the vectors on either side by δ changes a gradient by δ / gap. The gradient itself is
    usually as large as 1 / gap, but by chance it may be no larger than its other terms.
    """
    resolved = resolves(squares, noise, goal)
    if not goal.subspaces or squares.shape[1] <= goal.rank:
        return resolved
    kept, following = squares[:, goal.rank - 1], squares[:, goal.rank]
    gap = kept - following
    return resolved & (noise[:, 0] / gap <= gap / kept * _cut_allowance(goal))


def svd_resolves_cut(values: Tensor, goal: Goal) -> Tensor | None:
    """The stricter test of the gap at the cut, after an SVD. `None` if it does not apply."""
    limit, least_gap, rounding = svd_rule_scalars(goal, torch.finfo(values.dtype))
    if limit == 0 or values.shape[1] <= goal.rank:
        return None
    kept, following = (values[:, goal.rank - 1 : goal.rank + 1] / values[:, :1]).unbind(1)
    gap = kept - following
    return ~((gap >= kept * least_gap + rounding) & (gap * gap < limit * kept))


def svd_rule_scalars(goal: Goal, info: torch.finfo) -> tuple[float, float, float]:
    """The least `gap² / (σ₁ σₖ)` that an SVD resolves, and the shares of σₖ and of σ₁ below which a
    gap carries no promise. In double precision the first is 0, since no more can be had."""
    limit = (
        EIGH_NOISE * info.eps / _cut_allowance(goal) if goal.subspaces and info.eps > 1e-10 else 0
    )
    return limit, LEAST_GAP / 2, ROUNDING * info.eps


def gram_rule_scalars(goal: Goal, info: torch.finfo) -> tuple[float, ...]:
    """The constants of `resolves_with_cut` on a direct route, for its twin in c/gram_values.h."""
    errors = GRAM_NOISE * info.eps, smallest_square(info.tiny), ROUNDING * info.eps
    allowed = VALUE_ERROR, VECTOR_ERROR, LEAST_GAP, _cut_allowance(goal)
    return *errors, *allowed, goal.subspaces, goal.vectors


def smallest_square(tiny: float) -> float:
    """Eigenvalues below this, or above its reciprocal, leave later steps no room."""
    return tiny**0.6


def _cut_allowance(goal: Goal) -> float:
    """The error allowed in a gradient, in units of one of its terms."""
    return VECTOR_ERROR * 2 * math.sqrt(goal.rank * goal.length)
