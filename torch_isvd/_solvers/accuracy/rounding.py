"""The judge's test of rounding, which is the only one that a direct route needs."""

import math

import torch
from torch import Tensor

from ..._linalg.blocks import eps
from .goal import LEAST_GAP, ROUNDING, VALUE_ERROR, VECTOR_ERROR, Goal, inner_gaps


def surely_resolves(last: float, gap: float, noise: float, goal: Goal) -> bool:
    """`resolves` for a whole batch from plain numbers, which is quicker. It may wrongly say no.

    They are the least θ past the cut, the least gap above it, and the noise, each over θ₁.
    """
    for_vectors = VECTOR_ERROR * gap * min(1, gap * _spread(goal)) if goal.subspaces else math.inf
    return goal.tol is None and noise <= min(2 * VALUE_ERROR * last, for_vectors)


def resolves_cut(squares: Tensor, noise: Tensor, goal: Goal) -> Tensor:
    """A stricter test of the gap at the cut, for where more precision can be had.

    Mixing the vectors on either side by δ changes a gradient by δ / gap. The gradient itself is
    usually as large as 1 / gap, but by chance it may be no larger than its other terms.
    """
    kept, following = squares[:, goal.rank - 1], squares[:, goal.rank]
    return noise[:, 0] * kept <= (kept - following).square_().mul_(VECTOR_ERROR * _spread(goal))


def _spread(goal: Goal) -> float:
    """The norm of a gradient's other terms, in units of one of them."""
    return 2 * math.sqrt(goal.rank * goal.length)


def resolves(squares: Tensor, noise: Tensor, goal: Goal) -> Tensor:
    """Whether errors of size `noise` in G, one for all or one for each kept value, do no harm."""
    values = squares.clamp_min(0).sqrt()
    kept, following = values[:, : goal.rank], values[:, goal.rank : goal.rank + 1]
    if following.shape[1] == 0:
        following = torch.zeros_like(values[:, :1])
    top, rounding = values[:, :1], eps(noise)
    allowed = torch.add(following * (2 * VALUE_ERROR), top, alpha=ROUNDING * rounding)
    if goal.subspaces:
        gaps = inner_gaps(values, goal.rank) if goal.vectors else kept - following
        gaps = torch.maximum(gaps, LEAST_GAP * kept) * (2 * VECTOR_ERROR)
        allowed = torch.minimum(allowed, gaps.add_(top, alpha=ROUNDING / 10 * rounding))
    if goal.tol is not None:
        allowed = torch.minimum(allowed, top * max(goal.tol, ROUNDING / 2 * rounding))
    # An error e in θ moves σ by e / σ, and by no more than √e.
    return (noise <= allowed * kept.add(top, alpha=ROUNDING * rounding)).all(1)
