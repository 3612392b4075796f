"""The stopping rule of every iteration. docs/method.md explains each test.

It sees Ritz pairs (θ, u) of `G = A Aᴴ`, whose residuals are `ρ = ‖G u - θ u‖`. Small residuals show
that the pairs are eigenpairs, not that they are the leading ones. So it also asks whether a larger
value would have appeared by now, and whether the block was wide enough for every copy of a tie.
`python -m benchmarks.accuracy` measures how often it is wrong.
"""

import math
from typing import NamedTuple

from ..._linalg.arrays import Array, ignoring_nan, limits, namespace, sorted_descending, windows
from ..._linalg.tolerances import LEAST_GAP
from .goal import ROUNDING, VALUE_ERROR, VECTOR_ERROR, Goal, inner_gaps
from .rounding import resolves

RITZ_ERROR = 1e-3  # A margin of ten for spectra that we never tried costs about one step.
_EXCESS = 1e-3  # Of the approximation's error over the best possible, in the Frobenius norm.
TOL_SHARE = 0.7  # The rest of `tol` is for rounding, which the refiners' residuals leave out.

_HIDDEN = 1.02  # A hidden θ matters if it is this many times a kept one: 1 % in σ.
_BAD_LUCK = 9.0  # One start in 10⁴ of w rows has `exp(-9 / w)` of a direction's usual weight.
RESOLVED = 0.2  # A run of values is resolved when its residuals are this share of its spread.
_TIED = 0.02  # A run whose spread is this share of the next drop would take too long to resolve.
_ZERO = 4  # A value of this many rounding errors of σ₁ cannot be told from zero.
_FAR_OFF = 3.0  # A warm start whose residuals are this many times too large will not pass later.
_NOISE_MARGIN = 4  # Residuals up to this many times their estimated rounding error count as zero.


class Estimate(NamedTuple):
    """What a refiner knows. The arrays are `(batch, count)` unless noted."""

    squares: Array
    """The leading Ritz values, descending: `ritz_count` of them, if the basis has that many."""
    residuals: Array
    noise: Array
    """What rounding may have added to each residual."""
    energy: Array
    """`(batch, 1)`: the sum of all the Ritz values, not only of those in `squares`."""
    width: int
    """The rows of the random start."""
    side: int
    """The side of G."""
    unseen: Array | None = None
    """`(batch, 1)`: about the sum of G's eigenvalues past the first `width`, if that is known."""
    degrees: Array | float = 0
    """For each kept value, the degree of the polynomial that was free to find a hidden one."""
    cut: Array | None = None
    """`(batch, 1)`: that polynomial is small on `[0, cut]`. `None` if it adapts by itself."""
    is_frozen: bool = False
    """Whether more steps only search, and leave the kept vectors as they are."""
    is_exact: bool = False
    """Whether the basis spans the whole side, so that rounding is the only error."""
    tie_shares: tuple[float, float] = (_TIED, 0.0)
    """A run is tied if its spread is below these shares of the next drop and of σ σ₁, together."""


class Assessment(NamedTuple):
    """What the rule makes of an estimate. The arrays are `(batch,)`."""

    estimate: Estimate
    converged: Array
    steps_left: Array
    """About how many more steps would do. It is 0 where none are needed, and where none help."""
    following: Array
    """An upper estimate of the first discarded σ, over σ₁."""


def ritz_count(rank: int, width: int) -> int:
    """How many Ritz values the rule needs. Past half a block, they are still far from converged."""
    count = rank + max(width // 2, 1)
    return min(count, width) if width > rank else count


@ignoring_nan
def assess(estimate: Estimate, goal: Goal) -> Assessment:
    xp, (unit, smallest), rank = namespace(estimate.squares), limits(estimate.squares), goal.rank
    top = estimate.squares[:, :1].clip(min=smallest**0.25)
    squares = (estimate.squares / top).clip(min=(_ZERO * unit) ** 2)  # From here on, θ₁ is 1.
    is_sound = resolves(estimate.squares, estimate.noise[:, :rank], goal)
    if estimate.is_exact:
        return Assessment(estimate, is_sound, xp.zeros_like(top[:, 0]), squares[:, -1] ** 0.5)
    residuals = ((estimate.residuals - _NOISE_MARGIN * estimate.noise) / top).clip(min=0)
    kept = squares[:, :rank]

    # What one power step would make of each value. It shows up large ones that are still rising.
    lifted = sorted_descending(squares + residuals * residuals / (squares + residuals))
    reach = max(estimate.width // 2, 1)
    last = xp.broadcast_to(lifted[:, -1:], lifted[:, :reach].shape)
    beyond = xp.concatenate([lifted[:, reach:], last], axis=1)
    # How far a level `gaps` below pushes a value up: ρ² / gap, and ρ when there is no gap.
    gaps = (squares - beyond).clip(min=smallest**0.25)
    errors = lifted - squares + residuals * residuals / xp.hypot(gaps, residuals)
    upper = (squares + errors)[:, rank : rank + 1] if squares.shape[1] > rank else kept[:, -1:]

    # Each shortfall is how many times too large the residuals are.
    shortfalls = _value_shortfalls(squares, errors[:, :rank], estimate.energy / top)
    if goal.subspaces:
        shortfalls.append(_vector_shortfall(squares, residuals[:, :rank], upper, goal))
    if goal.tol is not None:
        shortfalls.append(residuals[:, :rank] / (kept**0.5 * (TOL_SHARE * goal.tol)))
    can_improve = True
    if estimate.width <= rank and run_length(estimate.width) <= rank:
        crowding, may_hide_ties = _crowding(kept, residuals[:, :rank], estimate)
        shortfalls.append(crowding)
        can_improve = ~may_hide_ties
    shortfall = xp.amax(xp.concatenate(shortfalls, axis=1), axis=1)

    missing, rates = _missing_depth(kept, beyond[:, :rank], estimate, top)
    steps = xp.maximum(xp.log(shortfall) / rates[:, -1], missing)
    converged = is_sound & can_improve & (steps <= 0)
    if estimate.is_frozen:
        can_improve = can_improve & (missing > 0) & (shortfall < _FAR_OFF)
    steps_left = xp.where(can_improve & (steps > 0), xp.ceil(steps), 0)
    return Assessment(estimate, converged, steps_left, upper[:, 0] ** 0.5)


@ignoring_nan
def hidden_value_bound(assessment: Assessment, rank: int) -> Array:
    """`(batch, 1)`: no σ that is not kept is above this share of σ₁, or it would have appeared.

    It is `_missing_depth`, solved for the hidden value.
    """
    estimate, xp = assessment.estimate, namespace(assessment.following)
    if estimate.is_exact:
        return assessment.following[:, None]
    squares = estimate.squares / estimate.squares[:, :1]
    degrees = (xp.zeros_like(squares[:, :rank]) + estimate.degrees)[:, -1].clip(min=0)
    rates = (math.log(estimate.side) / 2 + head_start(estimate.width)) / degrees
    last, run = squares[:, rank - 1], run_length(estimate.width)
    level = assessment.following * xp.cosh(rates / 2)
    if run <= rank:  # A tie that fills the block may have more copies.
        level = xp.where(squares[:, rank - run] > (1 + 4 * VALUE_ERROR) * last, level, 1)
    return xp.fmin(level, last**0.5)[:, None]


def run_length(width: int) -> int:
    """So many values in a row nearly fill a block."""
    return max(width - width // 4, 2)


def head_start(width: int) -> float:
    """The logarithm of the gain that a hidden value needs, besides outweighing its competitors."""
    # A Chebyshev polynomial is half of `exp(degree * rate)`.
    return _BAD_LUCK / width + math.log(2) - math.log(width) / 2


def _value_shortfalls(squares: Array, errors: Array, energy: Array) -> list[Array]:
    """For each value, and for the error of the whole approximation."""
    xp, (unit, _), rank = namespace(squares), limits(squares), errors.shape[1]
    # A difference has the rounding error of its terms, so the values in sight may tell more.
    rest = energy - squares[:, :rank].sum(axis=1, keepdims=True) * (1 + 1000 * unit)
    discarded = xp.maximum(squares[:, rank:].sum(axis=1, keepdims=True), rest)
    allowed = discarded * (2 * _EXCESS) + (ROUNDING * unit) ** 2
    each = errors / (squares[:, :rank] * (2 * RITZ_ERROR))
    return [each**0.5, (errors.sum(axis=1, keepdims=True) / allowed) ** 0.5]


def _vector_shortfall(squares: Array, residuals: Array, upper: Array, goal: Goal) -> Array:
    """A vector leaves the kept span by its residual over its gap to the first discarded value."""
    xp, kept = namespace(squares), squares[:, : goal.rank]
    least = 2 * LEAST_GAP * kept
    allowed = VECTOR_ERROR * xp.maximum(kept - upper, least)
    if goal.vectors:  # Two kept vectors mix only through their parts outside the span.
        inner = xp.maximum(inner_gaps(squares, goal.rank), least)
        allowed = xp.minimum(allowed, (allowed * inner) ** 0.5)
    return residuals / allowed


def _crowding(kept: Array, residuals: Array, estimate: Estimate) -> tuple[Array, Array]:
    """The shortfall of each run of nearly `width` values, and which matrices have a tied run.

    A block finds no more copies of a value than it has rows. If a run hides more, its residuals
    stay about as large as its spread. That matters only where the run is above the last value.
    """
    xp, run = namespace(kept), run_length(estimate.width)
    first, last = kept[:, : 1 - run], kept[:, run - 1 :]
    matters = first > (1 + 4 * VALUE_ERROR) * kept[:, -1:]
    spread, worst = first - last, xp.amax(windows(residuals, run), axis=2)
    of_drop, of_size = estimate.tie_shares
    level = of_drop * (last - kept[:, -1:]) + of_size * first**0.5
    is_tied = matters & (xp.maximum(spread, worst) < level)
    return xp.where(matters, worst / (RESOLVED * spread + limits(kept)[1]), 0), is_tied.any(1)


def _missing_depth(
    kept: Array, beyond: Array, estimate: Estimate, top: Array
) -> tuple[Array, Array]:
    """The steps until a value just above any kept one must have appeared, and each step's gain.

    Such a value starts with `width / competitors` of a direction's weight. Each degree of a
    Chebyshev polynomial multiplies its amplitude by `exp(rate)` over the values at `beyond`.
    """
    xp, (unit, _) = namespace(kept), limits(kept)
    hidden = kept * _HIDDEN + kept**0.5 * (ROUNDING * unit)
    beyond = xp.minimum(beyond, kept)
    if estimate.cut is None:
        rates = xp.arccosh(2 * hidden / beyond - 1)
    else:
        cut = xp.minimum((estimate.cut / top).clip(min=unit**2), beyond)
        rates = xp.arccosh(2 * hidden / cut - 1) - xp.arccosh(2 * beyond / cut - 1)
    if estimate.unseen is None:
        competitors = xp.full_like(kept, estimate.side)
    else:
        competitors = (estimate.unseen / top / hidden).clip(max=estimate.side)
    needed = (xp.log(competitors) / 2 + head_start(estimate.width)) / rates
    return xp.amax(needed - estimate.degrees, axis=1), rates
