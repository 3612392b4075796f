"""What a planned call becomes at another rank."""

import math

from ..._planning.attempt import Attempt, SpectrumGuess
from ..._planning.candidates import Candidates
from ..._planning.memory import fitted
from ..._planning.plan import replanned
from ..call import PlannedCall


def with_rank(call: PlannedCall, rank: int) -> PlannedCall:
    """With the same plan."""
    return call._replace(options=call.options._replace(rank=rank))


def assuming(call: PlannedCall, guess: SpectrumGuess) -> PlannedCall:
    """With what later plans should take the spectrum to be."""
    candidates = call.plan.candidates._replace(guess=guess)
    return call._replace(plan=call.plan._replace(candidates=candidates))


def replanned_at(call: PlannedCall, rank: int, *, may_grow: bool = True) -> PlannedCall | None:
    """Planned again for a cold start, or `None` if that rank does not fit in memory."""
    try:
        plan = replanned(call.plan, options=_candidates(call, rank).options, may_grow=may_grow)
    except MemoryError:
        return None
    return with_rank(call, rank)._replace(plan=plan)


def attempts_after(tried: Attempt, call: PlannedCall) -> list[Attempt]:
    """The attempts of `call` that can finish what `tried` left in another plan."""
    return [
        x
        for x in call.attempts()
        if not (x.route.is_direct and x.route is tried.route)
        and not (x.is_low_precision or 0 < x.width < call.options.rank)
    ]


def fits(attempt: Attempt, call: PlannedCall, rank: int) -> bool:
    return fitted(attempt, call.problem, rank, call.plan.sketches, call.plan.limit) is not None


def continued(attempt: Attempt, call: PlannedCall, rank: int) -> Attempt | None:
    """Lanczos at the width of `attempt` for another rank, if that fits in memory."""
    onward = _candidates(call, rank).narrow_lanczos(attempt.width)
    onward = onward._replace(keeps_images=attempt.keeps_images)
    return fitted(onward, call.problem, rank, call.plan.sketches, call.plan.limit)


def direct_cost(call: PlannedCall, rank: int) -> float:
    """Of the plan's first direct attempt, at another rank."""
    direct = _candidates(call, rank).direct()
    is_planned = direct and any(x.route is direct[0].route for x in call.plan.attempts)
    return direct[0].cost if is_planned else math.inf


def _candidates(call: PlannedCall, rank: int) -> Candidates:
    candidates = call.plan.candidates
    return candidates._replace(options=candidates.options._replace(rank=rank))
