"""Lanczos whose rank follows its Ritz values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.arrays import to_device
from ..._planning.attempt import Attempt, Decay, SpectrumGuess
from ..._planning.problem import Access
from ..._planning.rank_rule import RankRule, with_margin
from ..accuracy.stopping import Assessment, hidden_value_bound
from ..call import PlannedCall
from ..sketched.refine import Limits, refine
from ..sketched.refiners.lanczos import Lanczos
from .replanning import assuming, continued, direct_cost, replanned_at

FIRST_VALUES = 12
"""Finding fewer values than this costs less than asking the rule about them does."""

_MOST_GROWTH = 2  # Between looks at the values. A guess from them cannot foresee a drop.
_SETTLED = 2  # One in so many Ritz values of a basis is within a few percent.
_FLAT = 0.8  # From σⱼ to σ₂ⱼ. With σⱼ = j^-0.5 it is 0.71.
_CLIFF = 0.25  # Those above a drop to this share converge within a few steps.
_CLEAR_DROP = 0.8  # A next value below this share of the last can be bounded without being found.


class Grown(NamedTuple):
    assessment: Assessment
    upper_bound: Tensor
    """`(batch, 1)`: no value that the refiner does not keep is above this."""


def grow(
    refiner: Lanczos, attempt: Attempt, call: PlannedCall, limits: Limits
) -> Grown | PlannedCall:
    """`refine` to the rank that the rule wants, which is left in the refiner's goal.

    If the rank turns out so high that a new start is cheaper, the call for that is returned.
    """
    rule, scale, width = call.request.rule, refiner.A.scale[:, 0], refiner.width
    assert rule is not None
    least = rule.least
    refiner.advance(min(attempt.first_steps, limits.steps))
    while True:
        values = _settled_values(refiner, least) * scale
        rank, is_known = _next_rank(values, rule, least)
        if _is_flat(values):
            call = assuming(call, SpectrumGuess(Decay.FLAT))
        onward = continued(attempt, call, rank)
        if (fresh := _cheaper_start(refiner, attempt, onward, call, rank)) is not None:
            return fresh
        if onward is not None:
            attempt, refiner.goal = onward, refiner.goal._replace(rank=rank)
            refiner.capacity = max(refiner.capacity, attempt.capacity)
            limits = limits._replace(fallback_cost=direct_cost(call, rank) / call.problem.batch)
        if not is_known and onward and refiner.size < refiner.capacity - width:
            steps = max(math.ceil((_SETTLED * rank - refiner.size) / width), 1)
            if refiner.steps + steps < limits.steps:
                refiner.advance(steps)
                continue
        values, grown = _refined(refiner, attempt, limits)
        may_go_on = onward is not None and grown.assessment.converged.all()
        if not may_go_on or rule.settled_rank(values, grown.upper_bound) is not None:
            return grown
        least = with_margin(refiner.goal.rank)


def _next_rank(values: Tensor, rule: RankRule, least: int) -> tuple[int, bool]:
    """The rank to aim for, and whether `values` already settle the rule."""
    wanted, count = rule.settled_rank(values), values.shape[1]
    if wanted is None:
        expected = max(rule.expected_rank(values), count)
        assured = rule.assured_rank(values[:, : (count + 1) // 2])
        rank = min(with_margin(expected), max(_MOST_GROWTH * count, assured))
    else:
        rank = _past_the_cut(values, wanted)
    return min(max(rank, least), rule.limit), wanted is not None


def _refined(refiner: Lanczos, attempt: Attempt, limits: Limits) -> tuple[Tensor, Grown]:
    """Refine to the goal's rank. The kept values come first."""
    rank, width, A = refiner.goal.rank, refiner.width, refiner.A
    steps = max(math.ceil((rank + width // 2 - refiner.size) / width), 0)
    assessment = refine(refiner, attempt._replace(first_steps=steps), limits)
    squares = to_device(assessment.estimate.squares[:, :rank], A.device)
    values = squares.clamp_min(0).sqrt() * A.scale[:, 0]
    bound = values[:, :1] * to_device(hidden_value_bound(assessment, rank), A.device)
    return values, Grown(assessment, bound)


def _is_flat(values: Tensor) -> bool:
    count = values.shape[1]
    return count >= 2 * FIRST_VALUES and bool((values[:, -1] > _FLAT * values[:, count // 2]).all())


def _settled_values(refiner: Lanczos, least: int) -> Tensor:
    """The Ritz values that can be believed: the first part, and any up to the foot of a cliff."""
    size = refiner.size
    count = size if refiner.is_exact else min(size, max(least + 1, size // _SETTLED))
    values = refiner.ritz_values(max(count, size - refiner.width))
    is_cliff = (values[:, count:] < _CLIFF * values[:, count - 1 : -1]).all(0).tolist()
    return values[:, : count + (is_cliff.index(True) + 1 if any(is_cliff) else 0)]


def _past_the_cut(values: Tensor, wanted: int) -> int:
    """A few more triplets than `wanted`, as Ritz values are still low; but none past a drop.

    Values there may lie on a plateau, which would take many steps to resolve.
    """
    spare = values[:, wanted : with_margin(wanted)]
    last = values[:, max(wanted - 1, 0), None]
    return wanted + int(torch.count_nonzero((spare > _CLEAR_DROP * last).any(0)))


def _cheaper_start(
    refiner: Lanczos, attempt: Attempt, onward: Attempt | None, call: PlannedCall, rank: int
) -> PlannedCall | None:
    """The call for a new start at `rank`, if that beats going `onward` from `attempt`."""
    if rank <= call.options.rank or refiner.is_exact:
        return None
    if (fresh := replanned_at(call, rank)) is None:
        return None
    spent = call.problem.start(attempt.width) + refiner.steps * attempt.step_cost
    is_cheaper = onward is None or fresh.plan.attempts[0].cost < onward.cost - spent
    # The costs know nothing of what a pass over a file or an operator takes.
    is_too_narrow = call.problem.access is Access.EXPENSIVE_PASSES and rank > 2 * refiner.width
    return fresh if is_cheaper or is_too_narrow else None
