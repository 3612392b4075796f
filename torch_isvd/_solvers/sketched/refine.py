"""Steps and verdicts in turn, until the judge is content or more steps are not worth their cost."""

import itertools
import math
from typing import NamedTuple

import torch

from ..._planning.attempt import Attempt, Start
from ..._support.progress import progress
from ..accuracy.rounding import resolves
from ..accuracy.stopping import Search, Verdict, judge, ritz_count
from .refiners.base import Refiner

_TRUSTED_STEPS = 6  # A forecast is rough: the judge is asked again after this many, or half so far.


class Limits(NamedTuple):
    steps: int
    fallback_cost: float = math.inf
    """Seconds that the next attempt would take for each matrix that is left to it."""


def refine(
    refiner: Refiner, search: Search, attempt: Attempt, limits: Limits
) -> tuple[Verdict, bool]:
    """The last verdict, and whether it is known to pass every matrix."""
    A, steps = refiner.A, attempt.first_steps
    for _ in progress(itertools.count(), "refining"):
        refiner.advance(min(steps, limits.steps - refiner.steps))
        verdict = verdict_on(refiner, search)
        if A.agree((~verdict.converged).sum()) == 0:
            return verdict, True
        needed = A.agree(verdict.steps_left.max().clamp_max(limits.steps))
        if needed == 0 or refiner.steps >= limits.steps:
            break
        if limits.fallback_cost < math.inf:
            fallback = limits.fallback_cost * int(verdict.steps_left.count_nonzero())
            spent = refiner.steps * attempt.step_cost  # Forecasts can be too low time after time.
            going_on = needed * attempt.step_cost + attempt.check_cost
            if going_on > fallback or spent > limits.fallback_cost * A.batch:
                break
        steps = _steps_to_take(needed, refiner, attempt)
    return verdict, False


def _steps_to_take(needed: int, refiner: Refiner, attempt: Attempt) -> int:
    """Before the next verdict, when the judge forecasts that `needed` would do."""
    if refiner.context.reads_freely and attempt.start is not Start.CHECKED:
        # Early in a cold start, the gaps look too wide, and so the forecast is too short.
        short_of_usual = attempt.steps - 1 - refiner.steps
        needed = max(needed, min(3 * (needed - 1), 2 * needed, short_of_usual))
        needed = min(needed, max(_TRUSTED_STEPS, refiner.steps // 2))
    return max(needed, round(attempt.check_cost / attempt.step_cost))


def verdict_on(refiner: Refiner, search: Search) -> Verdict:
    goal = refiner.goal
    if not refiner.is_exact:
        return judge(refiner.estimate(ritz_count(goal.rank, search.width)), search, goal)
    # Nothing can hide, and rounding is the only error.
    squares, _, noise, *_ = refiner.estimate(goal.rank + 1)
    following = (squares[:, -1] / squares[:, 0]).nan_to_num(0).clamp_min(0).sqrt()
    converged = resolves(squares, noise[:, : goal.rank], goal)
    return Verdict(converged, torch.zeros_like(following), following)
