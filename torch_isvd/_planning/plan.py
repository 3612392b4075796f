"""Which attempts to make, and in what order. Each takes the matrices that those before it left."""

import functools
from typing import NamedTuple

from .._integrators import Integrator, KolmogorovNagumo
from .attempt import NO_GLIMPSE, Attempt, Decay, Glimpse, Route, Start
from .candidates import SEARCH_WIDTH, Candidates
from .costs import Access, Problem
from .memory import fitted, refusal
from .options import Options

GLANCE_WIDTH = 32
GLANCE_MATRICES = 4
"""A glance at the spectrum takes a sketch this wide, of this many matrices."""

_GLANCE_SIDE = 48  # A shorter side has too few values to show a trend.
_GLANCE_SHARE = 0.1  # A glance may cost this share of the attempt that it could replace.
_CLEAR_GAIN = 0.8  # An attempt that fails is wasted, so it must promise to cost at most this share.


class Plan(NamedTuple):
    attempts: tuple[Attempt, ...]
    sketches: int
    integrator: Integrator
    wants_glance: bool
    """Whether the plan should be made again, with what a glance shows."""
    candidates: Candidates


def make_plan(
    problem: Problem,
    options: Options,
    limit: int,
    *,
    vectors: bool,
    init_rank: int = 0,
    glimpse: Glimpse = NO_GLIMPSE,
    may_grow: bool = False,
) -> Plan:
    """The cheapest way to what `options` ask for, and its fallbacks, within `limit` bytes.

    `vectors` says whether they must be accurate too, and `may_grow` whether the rank is only a
    first guess. Raises `MemoryError` if nothing fits.
    """
    if options.seed != 0 or options.integrator_settings != ():
        options = options._replace(seed=0, integrator_settings=tuple(options.integrator_settings))
    is_precise = vectors or options.tol is not None
    return _cached_plan(
        Candidates(problem, options, is_precise, glimpse, may_grow), limit, init_rank
    )


@functools.lru_cache(maxsize=1024)
def _cached_plan(candidates: Candidates, limit: int, init_rank: int) -> Plan:
    problem, options = candidates.problem, candidates.options
    if options.is_fixed:
        wanted = [_fixed_work(candidates, init_rank)]
    else:
        cold = _cold(candidates)
        wanted = [*_warm(candidates, cold[0], init_rank), *cold]
    sketches = options.sketches or (8 if options.is_paper else 2)
    attempts = [fitted(attempt, problem, options.rank, sketches, limit) for attempt in wanted]
    usable = tuple(attempt for attempt in attempts if attempt is not None)
    if not any(attempt.start in (Start.COLD, Start.JOINED) for attempt in usable):
        raise refusal(wanted, problem, options, sketches, limit)
    # Before refinement, a few steps of the fixed point do all that averaging can.
    brief = KolmogorovNagumo(tol=0.0, max_steps=1 if sketches <= 2 else 3)
    integrator = options.integrator or (KolmogorovNagumo() if options.is_paper else brief)
    return Plan(usable, sketches, integrator, _wants_glance(candidates, usable[0]), candidates)


def _cold(candidates: Candidates) -> list[Attempt]:
    """The cheapest attempt, then those that can finish whatever it leaves."""
    wide, direct = candidates.wide_lanczos(), candidates.direct()
    renewed = wide._replace(start=Start.RENEWED)
    # After a direct route, the sketched ones serve only if memory is too short for it.
    is_direct = direct and direct[0].cost < wide.cost
    thorough = [*direct, wide, renewed] if is_direct else [wide, *direct, renewed]
    quick = min(candidates.quick(), key=lambda attempt: attempt.cost, default=None)
    return [quick, *thorough] if quick and quick.cost < thorough[0].cost else thorough


def _warm(candidates: Candidates, cold: Attempt, init_rank: int) -> list[Attempt]:
    """The attempt from `init`, if it promises to be cheaper than the `cold` one."""
    problem, rank = candidates.problem, candidates.options.rank
    if init_rank == 0 or rank + 4 * SEARCH_WIDTH > problem.rows:
        return []
    is_plain = not (candidates.is_precise or candidates.may_grow)
    if init_rank >= rank and is_plain and candidates.options.refine is None:
        checked = candidates.checked_warm_start()
        if problem.access is Access.DEAR_PASSES or checked.cost < _CLEAR_GAIN * cold.cost:
            return [checked]
    if cold.route is Route.LANCZOS and cold.width > rank:
        return [_joined(cold, rank + SEARCH_WIDTH)]
    return []


def _fixed_work(candidates: Candidates, init_rank: int) -> Attempt:
    attempt = candidates.fixed_work()
    width = min(candidates.options.rank + SEARCH_WIDTH // 2, candidates.problem.rows)
    return _joined(attempt, width) if init_rank else attempt


def _joined(attempt: Attempt, least_width: int) -> Attempt:
    width = max(attempt.width, least_width)
    return attempt._replace(start=Start.JOINED, width=width, capacity=max(attempt.capacity, width))


def _wants_glance(candidates: Candidates, first: Attempt) -> bool:
    """Whether another spectrum would want another kind of attempt, and looking costs little."""
    problem, options = candidates.problem, candidates.options
    is_open = (
        options.is_automatic and problem.access is Access.ENTRIES and first.start is Start.COLD
    )
    if not is_open or problem.profile.is_accelerator or problem.rows < _GLANCE_SIDE:
        return False
    few = problem._replace(batch=min(problem.batch, GLANCE_MATRICES))
    if few.step(GLANCE_WIDTH, 0) / 2 > _GLANCE_SHARE * first.cost:
        return False

    def kind(attempt: Attempt) -> tuple[Route, bool, bool]:
        return attempt.route, attempt.width > max(options.rank, 16), attempt.is_split

    glimpses = (Glimpse(x, is_shallow=x in (Decay.FLAT, Decay.SLOW)) for x in Decay)
    return any(kind(_cold(candidates._replace(glimpse=x))[0]) != kind(first) for x in glimpses)
