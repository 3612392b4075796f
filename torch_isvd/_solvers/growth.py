"""Choosing the rank from the values while they are being found, so that no work is done twice.

A direct route reduces G once, takes values until the rule is settled, and then just the vectors
that it keeps. Lanczos goes on with the same basis, whatever rank its Ritz values call for.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._planning.attempt import Attempt, Decay, Glimpse
from .._planning.costs import Access
from .accuracy.stopping import Search, Verdict, ceiling
from .job import Job
from .sketched.refine import Limits, refine
from .sketched.refiners.lanczos import Lanczos

_MOST_GROWTH = 2  # Between looks at the values. A guess from them cannot foresee a drop.
_MARGIN = 1.1  # Spare triplets cost far less than the second verdict that a near miss needs.
_FIRST_VALUES = 12  # Fewer cost less than asking the rule does.
_FORMED = 2  # One in so many Ritz values of a basis is within a few percent.
_FLAT = 0.8  # From σⱼ to σ₂ⱼ. With σⱼ = j^-0.5 it is 0.71.
_CLIFF = 0.25  # Those above a drop to this share converge within a few steps.
_CLEAR_DROP = 0.8  # A next value below this share of the last can be bounded without being found.


class Outgrown(Exception):
    """The rank will be higher than was guessed, and `job` is cheaper there than going on."""

    def __init__(self, job: Job) -> None:
        self.job = job


class Grown(NamedTuple):
    verdict: Verdict
    all_passed: bool
    ceiling: Tensor
    """`(batch, 1)`: no value that the refiner does not keep is above this."""


def with_margin(rank: int) -> int:
    return math.floor(_MARGIN * rank) + 1


def direct_rank(leading: Callable[[int], Tensor], attempt: Attempt, job: Job) -> int:
    """From as few of the `leading` singular values as will do."""
    side, count = job.problem.rows, max(_FIRST_VALUES, job.options.rank + 1)
    assert job.rule is not None
    while True:
        values = leading(min(count, side))
        if (rank := job.rule.settled_rank(values)) is not None:
            return job.affordable(attempt, max(rank, job.rule.least))
        # Beside the reduction, values cost less as the side grows.
        count += max(count * 2 // 3, side // 8)


def grow(refiner: Lanczos, search: Search, attempt: Attempt, job: Job, limits: Limits) -> Grown:
    """`refine`, to the rank that the rule wants. It is left in the refiner's goal."""
    rule, scale = job.rule, refiner.A.scale
    assert rule is not None
    assert scale is not None
    least = rule.least
    refiner.advance(min(attempt.first_steps, limits.steps))
    while True:
        values = _formed_values(refiner, least) * scale[:, 0]
        wanted = rule.settled_rank(values)
        if wanted is None:
            expected = max(rule.expected_rank(values), values.shape[1])
            assured = rule.assured_rank(values[:, : (values.shape[1] + 1) // 2])
            rank = min(with_margin(expected), max(_MOST_GROWTH * values.shape[1], assured))
        else:
            rank = _past_the_cut(values, wanted)
        rank = min(max(rank, least), rule.limit)
        if (
            values.shape[1] >= 2 * _FIRST_VALUES
            and (values[:, -1] > _FLAT * values[:, values.shape[1] // 2]).all()
        ):
            job = job.assuming(Glimpse(Decay.FLAT))
        grown = job.grown(attempt, rank)
        _leave_if_cheaper(refiner, attempt, grown, job, rank)
        if grown is not None:
            attempt, refiner.goal = grown, refiner.goal._replace(rank=rank)
            refiner.capacity = max(refiner.capacity, attempt.capacity)
            limits = limits._replace(fallback_cost=job.direct_cost(rank) / job.problem.batch)
        if wanted is None and grown and refiner.size < refiner.capacity - refiner.width:
            steps = math.ceil((_FORMED * rank - refiner.size) / refiner.width)
            if refiner.steps + max(steps, 1) < limits.steps:
                refiner.advance(max(steps, 1))
                continue
        rank, width = refiner.goal.rank, refiner.width
        steps = max(math.ceil((rank + width // 2 - refiner.size) / width), 0)
        verdict, passed = refine(refiner, search, attempt._replace(first_steps=steps), limits)
        estimate = refiner.last_estimate
        values = estimate.squares[:, :rank].clamp_min(0).sqrt() * scale[:, 0]
        share = verdict.following[:, None]
        bound = values[:, :1] * (
            share if refiner.is_exact else ceiling(estimate, search, verdict, rank)
        )
        if not (passed and grown) or rule.settled_rank(values, bound) is not None:
            return Grown(verdict, passed, bound)
        least = with_margin(rank)


def _formed_values(refiner: Lanczos, least: int) -> Tensor:
    """The Ritz values that can be believed: the first part, and any up to the foot of a cliff."""
    size = refiner.size
    count = size if refiner.is_exact else min(size, max(least + 1, size // _FORMED))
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


def _leave_if_cheaper(
    refiner: Lanczos, attempt: Attempt, onward: Attempt | None, job: Job, rank: int
) -> None:
    """Raise `Outgrown` if a new start for `rank` beats going `onward` from `attempt`."""
    if rank <= job.options.rank or refiner.is_exact:
        return
    if (fresh := job.at_rank(rank)) is None:
        return
    first = fresh.plan.attempts[0]
    spent = (refiner.steps + 1.5) * attempt.step_cost  # With the sketches.
    if onward is None or first.cost < onward.cost - spent:
        raise Outgrown(fresh)
    # The costs know nothing of what a pass over a file or an operator takes.
    if job.problem.access is Access.DEAR_PASSES and rank > 2 * refiner.width:
        raise Outgrown(fresh)
