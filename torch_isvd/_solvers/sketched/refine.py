"""Refinement steps, until the stopping rule is met or more steps are not worth their cost."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor

from ..._linalg.arrays import Array
from ..._planning.attempt import Attempt, Start
from ..._support.progress import progress
from ..accuracy.stopping import Assessment, assess, ritz_count
from .refiners.base import Refiner

# A forecast is rough: assess again after this many steps, or half of those taken.
_TRUSTED_STEPS = 6


class Limits(NamedTuple):
    steps: int
    fallback_cost: float = math.inf
    """Seconds that the next attempt would take for each matrix that is left to it."""
    stride: float = math.inf
    """The most steps that a forecast is trusted for. At a tie it can be far too long."""


class _Forecast(Protocol):
    @property
    def steps_left(self) -> Array: ...


Forecast = TypeVar("Forecast", bound=_Forecast)


def refine(refiner: Refiner, attempt: Attempt, limits: Limits) -> Assessment:
    """Take the steps, and return the last assessment."""
    return refine_until(lambda: assess_refiner(refiner), refiner, attempt, limits)


def refine_until(
    rule: Callable[[], Forecast], refiner: Refiner, attempt: Attempt, limits: Limits
) -> Forecast:
    """`refine` with any stopping `rule`."""
    A, steps = refiner.A, attempt.first_steps
    for checks in progress(itertools.count(1), "refining"):
        refiner.advance(min(steps, limits.steps - refiner.steps))
        assessment = rule()
        needed = A.agree(int(min(assessment.steps_left.max(), limits.steps)))
        if needed == 0 or refiner.steps >= limits.steps:
            break
        if limits.fallback_cost < math.inf:
            fallback = limits.fallback_cost * int((assessment.steps_left > 0).sum())
            # Forecasts can be too low time after time.
            spent = refiner.steps * attempt.step_cost + checks * attempt.check_cost
            going_on = needed * attempt.step_cost + attempt.check_cost
            if going_on > fallback or spent > limits.fallback_cost * A.batch:
                break
        steps = _steps_to_take(needed, refiner, attempt)
        # Where each assessment is a wait, they thin out as the run grows.
        spacing = 0 if refiner.context.reads_are_cheap else refiner.steps / 2
        steps = int(min(steps, max(limits.stride, spacing, attempt.check_cost / attempt.step_cost)))
    return assessment


def _steps_to_take(needed: int, refiner: Refiner, attempt: Attempt) -> int:
    """Before the next assessment, when the last one forecasts that `needed` would do."""
    if refiner.context.reads_are_cheap and attempt.start is not Start.CHECKED:
        # Early in a cold start, the gaps look too wide, and so the forecast is too short.
        short_of_usual = attempt.steps - 1 - refiner.steps
        needed = max(needed, min(3 * (needed - 1), 2 * needed, short_of_usual))
        needed = min(needed, max(_TRUSTED_STEPS, refiner.steps // 2))
    return max(needed, round(attempt.check_cost / attempt.step_cost))


def assess_refiner(refiner: Refiner) -> Assessment:
    """The stopping rule on the refiner's Ritz pairs, on the host if values may be read."""
    goal, batch = refiner.goal, refiner.A.batch
    count = goal.rank + 1 if refiner.is_exact else ritz_count(goal.rank, refiner.start.width)
    estimate = refiner.estimate(count)
    tensors = {name: x for name, x in estimate._asdict().items() if isinstance(x, Tensor)}
    codes = [code.view(batch, -1) for code in refiner.context.breakdowns or ()]
    arrays = refiner.context.read([*tensors.values(), *codes])
    assessment = assess(estimate._replace(**dict(zip(tensors, arrays, strict=False))), goal)
    for code in arrays[len(tensors) :]:  # More steps cannot mend a factorization that broke down.
        assessment.converged[code.any(1)] = False
        assessment.steps_left[code.any(1)] = 0
    return assessment
