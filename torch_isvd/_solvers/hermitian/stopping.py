"""The stopping rule for eigenpairs. docs/eigen.md explains each test.

It asks what `accuracy/stopping.py` asks. But an eigenvalue may have either sign or be zero, and the
wanted ones may be far smaller than ‖A‖. So the rule sees each Ritz value as a score that is largest
at the wanted end, and measures gaps and rounding errors against ‖A‖.
"""

import math
from typing import NamedTuple

from ..._linalg.arrays import Array, ignoring_nan, limits, namespace, windows
from ..._linalg.tolerances import LEAST_GAP
from ..accuracy.goal import VECTOR_ERROR, Goal
from ..accuracy.stopping import RESOLVED, RITZ_ERROR, TOL_SHARE, head_start, run_length

VALUE_ROUNDING = 3
"""A value may be off by this many rounding errors of ‖A‖. The promise is ten."""

_NOISE = 2  # Residuals of this many rounding errors of ‖A‖ count as zero.
TIE_ROUNDING = 30  # Copies of one value come out up to this many rounding errors of ‖A‖ apart.
TIED = 1e-5  # A run whose spread is this share of its height above the cut is taken for a tie.
_MIXING = 300  # New copies of a tie keep its residuals at up to this many rounding errors of ‖A‖.
_HIDDEN = 0.01  # A hidden value matters if it is above a kept one by this share of it.
_UNPROMISED_GAP = 0.1  # Where the span is not promised, vectors still resolve this share of ‖A‖.
_FAR_MARGIN = 1.05  # The spectrum may be this much wider than the Ritz values show.


class RitzPairs(NamedTuple):
    """What Lanczos knows. The arrays are `(batch, count)` unless noted."""

    scores: Array
    """Descending."""
    residuals: Array
    degrees: Array
    """For each kept value, the degree of the polynomial that was free to find a hidden one."""
    gains: Array
    """For each kept score, how much it rose in about the last third of the steps."""
    norm: Array
    """`(batch, 1)`: a lower bound on ‖A‖."""
    far_end: Array
    """`(batch, 1)`: the lowest score that was seen."""
    width: int
    side: int
    randomness: float
    """The length of the random part of each starting row. It is below 1 in a warm start."""
    rounding: float
    """The rounding unit of the products."""
    is_two_sided: bool
    """Whether the scores are magnitudes."""
    is_exact: bool
    """Whether the basis spans the whole space."""


class PairAssessment(NamedTuple):
    """What the rule makes of them."""

    pairs: RitzPairs
    converged: Array
    steps_left: Array
    """`(batch,)`: about how many more would do; 0 where none are needed, and where none help."""
    following: Array
    """`(batch, 1)`: an upper estimate of the first discarded score."""


@ignoring_nan
def assess_pairs(pairs: RitzPairs, goal: Goal) -> PairAssessment:
    xp, rank, unit = namespace(pairs.scores), goal.rank, pairs.rounding
    smallest = limits(pairs.scores)[1] ** 0.4  # Its square is still in range.
    norm = pairs.norm.clip(min=smallest)
    if pairs.is_exact:
        is_finite = xp.isfinite(norm[:, 0])
        return PairAssessment(pairs, is_finite, xp.zeros_like(norm[:, 0]), pairs.scores[:, -1:])
    scores = pairs.scores / norm  # From here on, ‖A‖ is 1.
    residuals = (pairs.residuals / norm - _NOISE * unit).clip(min=0)
    measured = residuals[:, :rank]
    residuals = _without_mixing(scores, residuals, pairs.gains / norm, unit)
    kept, own = scores[:, :rank], residuals[:, :rank]

    reach = min(max(pairs.width // 2, 1), scores.shape[1])
    last = xp.broadcast_to(scores[:, -1:], scores[:, :reach].shape)
    beyond = xp.concatenate([scores[:, reach:], last], axis=1)
    # How far a level `gaps` below pushes a value up: ρ² / gap, and ρ when there is no gap.
    lifted = xp.concatenate([(scores + residuals)[:, reach:], last + residuals[:, -1:]], axis=1)
    errors = residuals * residuals / xp.hypot((scores - lifted).clip(min=smallest), residuals)
    upper = xp.amax((scores + errors)[:, min(rank, scores.shape[1] - 1) :], axis=1, keepdims=True)

    # Each shortfall is how many times too large the residuals are.
    allowed = RITZ_ERROR * abs(kept) + VALUE_ROUNDING * unit
    least = _least_gap(scores, errors, goal)
    shortfalls = [(errors[:, :rank] / allowed) ** 0.5, own / _allowed(kept, upper, least, goal)]
    if goal.tol is not None:
        shortfalls.append(measured / (TOL_SHARE * goal.tol))
    # A value this far above a kept one would break the promise for the values or for the span.
    margins = xp.minimum(_HIDDEN * abs(kept), least) + 2 * VALUE_ROUNDING * unit
    can_improve = True
    if pairs.width <= rank and run_length(pairs.width) <= rank:
        crowding, may_hide_ties = _crowding(kept, own, margins, pairs)
        shortfalls.append(crowding)
        can_improve = ~may_hide_ties
    shortfall = xp.amax(xp.concatenate(shortfalls, axis=1), axis=1)

    rates = _rates(kept + margins, beyond[:, :rank], pairs.far_end / norm, pairs.is_two_sided)
    gain = math.log(pairs.side) / 2 + head_start(pairs.width) - math.log(pairs.randomness)
    # A hidden value would also have left its share of the start in the residual.
    by_residual = xp.log(own / margins) + gain
    missing = xp.amax(xp.minimum(gain / rates - pairs.degrees, by_residual / rates), axis=1)
    steps = xp.maximum(xp.log(shortfall) / rates[:, -1], missing)
    steps_left = xp.where(can_improve & (steps > 0), xp.ceil(steps), 0)
    return PairAssessment(pairs, can_improve & (steps <= 0), steps_left, upper * norm)


def nearest_gaps(kept: Array) -> Array:
    """Each kept score's distance from its nearest kept neighbour."""
    xp, drops = namespace(kept), kept[:, :-1] - kept[:, 1:]
    end = xp.full_like(kept[:, :1], math.inf)
    return xp.minimum(xp.concatenate([end, drops], axis=1), xp.concatenate([drops, end], axis=1))


def _without_mixing(scores: Array, residuals: Array, gains: Array, unit: float) -> Array:
    """The residuals, with zeros for kept values that have settled in a tie across the cut.

    Rounding brings up ever more copies of such a value, and each mixes with the converged ones
    before it has converged itself. So their residuals need never fall to rounding level.
    """
    xp, rank = namespace(scores), gains.shape[1]
    if scores.shape[1] <= rank:
        return residuals
    is_tied = scores[:, :rank] - scores[:, rank : rank + 1] <= TIE_ROUNDING * unit
    has_settled = (gains <= VALUE_ROUNDING * unit) & (residuals[:, :rank] <= _MIXING * unit)
    own = xp.where(is_tied & has_settled, 0, residuals[:, :rank])
    return xp.concatenate([own, residuals[:, rank:]], axis=1)


def _least_gap(scores: Array, errors: Array, goal: Goal) -> Array:
    """`(batch, 1)`: the narrowest gap that the vectors must resolve.

    Ritz values are lower bounds, so they can show that the gap at the cut is too narrow for the
    span to be promised. A derivative may still depend on other gaps alone.
    """
    xp, rank = namespace(scores), goal.rank
    least = xp.full_like(scores[:, :1], LEAST_GAP)
    if goal.subspaces or scores.shape[1] <= rank:
        return least
    widest = (scores + 2 * errors)[:, rank - 1 : rank] - scores[:, rank : rank + 1]
    return xp.where(widest < LEAST_GAP, _UNPROMISED_GAP, least)


def _allowed(kept: Array, upper: Array, least: Array, goal: Goal) -> Array:
    """A vector leaves the kept span by its residual over its gap to the first discarded value."""
    xp = namespace(kept)
    allowed = VECTOR_ERROR * xp.maximum(kept - upper, least)
    if not goal.vectors:
        return allowed
    # Two kept vectors mix only through their parts outside the span.
    return xp.minimum(allowed, (allowed * xp.maximum(nearest_gaps(kept), least)) ** 0.5)


def _crowding(
    kept: Array, residuals: Array, margins: Array, pairs: RitzPairs
) -> tuple[Array, Array]:
    """The shortfall of each run that nearly fills a block, and which matrices have a tied run."""
    xp, run, noise = namespace(kept), run_length(pairs.width), TIE_ROUNDING * pairs.rounding
    first, last = kept[:, : 1 - run], kept[:, run - 1 :]
    height = first - kept[:, -1:]
    matters = height > xp.minimum(margins[:, -1:], LEAST_GAP + noise)
    spread, worst = (first - last - noise).clip(min=0), xp.amax(windows(residuals, run), axis=2)
    level = TIED * height
    is_tied = matters & (spread <= level) & (worst <= level + noise)
    shortfall = worst / (RESOLVED * xp.maximum(spread, level))
    return xp.where(matters, shortfall, 0), is_tied.any(1)


def _rates(hidden: Array, beyond: Array, far_end: Array, is_two_sided: bool) -> Array:
    """The logarithm of what each step gains for a `hidden` score over those up to `beyond`."""
    xp, (unit, _) = namespace(hidden), limits(hidden)
    half = beyond if is_two_sided else (beyond - far_end) * (_FAR_MARGIN / 2)
    excess = (hidden - beyond) / half.clip(min=unit)
    return xp.log1p(excess + (excess * (2 + excess)) ** 0.5)  # arccosh(1 + excess)
