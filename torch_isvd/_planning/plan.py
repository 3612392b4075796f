"""Which attempts to make, and in what order. Each takes the matrices that those before it left."""

import functools
import math
from typing import Any, NamedTuple

from .._integrators import Integrator, KolmogorovNagumo
from .attempt import Attempt, Decay, Route, SpectrumGuess, Start
from .candidates import SEARCH_WIDTH, Candidates
from .costs import FITTED_THREADS
from .memory import fitted, refusal
from .options import Options
from .problem import Access, Problem

PROBE_WIDTH = 32
PROBE_MATRICES = 4
"""A probe of the spectrum takes a sketch this wide, of this many matrices."""

_PROBE_SIDE = 48  # A shorter side has too few values to show a trend.
_PROBE_SHARE = 0.1  # A probe may cost this share of the attempt that it could replace.
_SPARE_ROWS = 16  # With fewer, a sketch of too low a rank can pass a plain Cholesky QR by chance.
_CLEAR_GAIN = 0.8  # An attempt that fails is wasted, so it must promise to cost at most this share.


class Plan(NamedTuple):
    attempts: tuple[Attempt, ...]
    sketches: int
    integrator: Integrator
    wants_probe: bool
    """Whether the plan should be made again, with what a probe of the spectrum shows."""
    candidates: Candidates
    limit: int
    """Bytes of working memory."""


def make_plan(
    problem: Problem,
    options: Options,
    limit: int,
    *,
    vectors: bool,
    init_rank: int = 0,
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
        Candidates(problem, options, is_precise, may_grow=may_grow), limit, init_rank
    )


def replanned(plan: Plan, **changes: Any) -> Plan:
    """The plan for a cold start, with these fields of its `Candidates` changed."""
    return _cached_plan(plan.candidates._replace(**changes), plan.limit, 0)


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
    if not options.is_fixed:
        usable = _with_safeguards(usable, candidates, limit)
    # Before refinement, a few steps of the fixed point do all that averaging can.
    brief = KolmogorovNagumo(tol=0.0, max_steps=1 if sketches <= 2 else 3)
    integrator = options.integrator or (KolmogorovNagumo() if options.is_paper else brief)
    return Plan(
        usable, sketches, integrator, _wants_probe(candidates, usable[0]), candidates, limit
    )


def _with_safeguards(
    attempts: tuple[Attempt, ...], candidates: Candidates, limit: int
) -> tuple[Attempt, ...]:
    """With the last resort behind them and, on an accelerator, an unguarded attempt in front."""
    problem, options, first = candidates.problem, candidates.options, attempts[0]
    is_usual = first.route is Route.LANCZOS and first.start is Start.COLD and options.is_automatic
    is_usual &= first.width >= options.rank + _SPARE_ROWS
    if problem.profile.is_accelerator and is_usual and not candidates.may_grow:
        plain = first._replace(is_guarded=False)
        is_halved = not candidates.is_precise and problem.halving_pays(first.width, limit)
        attempts = (*[plain._replace(is_low_precision=True)] * is_halved, plain, *attempts)
    last = Attempt(Route.DOUBLED_SVD, math.inf)
    if problem.access is not Access.ENTRIES or not fitted(last, problem, options.rank, 1, limit):
        return attempts
    # An iteration cannot help where an exact direct route has failed.
    exact = [i for i, x in enumerate(attempts) if x.route in (Route.DOUBLED_GRAM, Route.SVD)]
    return (*(attempts[: exact[0] + 1] if exact else attempts), last)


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
        if problem.access is Access.EXPENSIVE_PASSES or checked.cost < _CLEAR_GAIN * cold.cost:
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


def _wants_probe(candidates: Candidates, first: Attempt) -> bool:
    """Whether another spectrum would want another kind of attempt, and looking costs little."""
    problem, options = candidates.problem, candidates.options
    is_open = (
        options.is_automatic and problem.access is Access.ENTRIES and first.start is Start.COLD
    )
    if not is_open or problem.profile.is_accelerator or problem.rows < _PROBE_SIDE:
        return False
    few = problem._replace(batch=min(problem.batch, PROBE_MATRICES))
    # Threads shorten the attempt, but hardly the further steps that a wrong guess would add.
    stake = first.cost * max(problem.profile.threads / FITTED_THREADS, 1) ** 0.5
    if few.probe(PROBE_WIDTH) > _PROBE_SHARE * stake:
        return False

    def kind(attempt: Attempt) -> tuple[Route, bool, bool]:
        return attempt.route, attempt.width > max(options.rank, 16), attempt.is_low_precision

    guesses = (SpectrumGuess(x, is_shallow=x in (Decay.FLAT, Decay.SLOW)) for x in Decay)
    return any(kind(_cold(candidates._replace(guess=x))[0]) != kind(first) for x in guesses)
