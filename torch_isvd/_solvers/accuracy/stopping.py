"""The one judge of whether a result keeps its promise. docs/method.md explains each test.

It sees Ritz pairs (θ, u) of `G = A Aᴴ`, whose residuals are `ρ = ‖G u - θ u‖`. Small residuals show
that the pairs are eigenpairs, not that they are the leading ones. So it also asks whether a larger
value would have surfaced by now, and whether the block was wide enough for every copy of a tie.
Nothing here reads a value. `python -m benchmarks.accuracy` measures how often it is wrong.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.blocks import eps, tiny
from .goal import LEAST_GAP, ROUNDING, VALUE_ERROR, VECTOR_ERROR, Goal, inner_gaps
from .rounding import resolves

_RITZ_ERROR = 1e-3  # A margin of ten for spectra that we never tried costs about one step.
_EXCESS = 1e-3  # Of the approximation's error over the best possible, in the Frobenius norm.
_TOL_SHARE = 0.7  # The rest of `tol` is for rounding, which the refiners' residuals leave out.

_HIDDEN = 1.02  # A hidden θ matters if it is this many times a kept one: 1 % in σ.
_BAD_LUCK = 9.0  # One start in 10⁴ of w rows has `exp(-9 / w)` of a direction's usual weight.
_RESOLVED = 0.2  # A run of values is resolved when its residuals are this share of its spread.
_TIED = 0.02  # A run whose spread is this share of the next drop would take too long to resolve.
_ZERO = 4  # A value of this many rounding errors of σ₁ cannot be told from zero.
_FAR_OFF = 3.0  # A warm start whose residuals are this many times too large will not pass later.


class Estimate(NamedTuple):
    """What a refiner knows. The tensors are `(batch, count)` unless noted."""

    squares: Tensor
    """The leading Ritz values, descending: `ritz_count` of them, if the basis has that many."""
    residuals: Tensor
    noise: Tensor
    """What rounding may have added to each residual."""
    energy: Tensor
    """`(batch, 1)`: the sum of all the Ritz values, not only of those in `squares`."""
    degrees: Tensor | float = 0
    """For each kept value, the degree of the polynomial that was free to find a hidden one."""
    cut: Tensor | None = None
    """`(batch, 1)`: that polynomial is small on `[0, cut]`. `None` if it adapts by itself."""
    is_frozen: bool = False
    """Whether more steps only search, and leave the kept vectors as they are."""


class Search(NamedTuple):
    """What the random start could see."""

    width: int
    """Its rows."""
    side: int
    """The side of G."""
    unseen: Tensor | None
    """`(batch, 1)`: about the sum of G's eigenvalues past the first `width`, if that is known."""


class Verdict(NamedTuple):
    """Each field is `(batch,)`."""

    converged: Tensor
    steps_left: Tensor
    """About how many more steps would do. It is 0 where none are needed, and where none help."""
    following: Tensor
    """An upper estimate of the first discarded σ, over σ₁."""


def ritz_count(rank: int, search_width: int) -> int:
    """How many Ritz values to show the judge. Past half a block, they are still forming."""
    count = rank + max(search_width // 2, 1)
    return min(count, search_width) if search_width > rank else count


def judge(estimate: Estimate, search: Search, goal: Goal) -> Verdict:
    rank, unit = goal.rank, eps(estimate.squares)
    top = estimate.squares[:, :1].clamp_min(tiny(estimate.squares) ** 0.25)
    squares = (estimate.squares / top).clamp_min((_ZERO * unit) ** 2)  # From here on, θ₁ is 1.
    residuals = (torch.sub(estimate.residuals, estimate.noise, alpha=4) / top).clamp_min_(0)
    kept = squares[:, :rank]

    # What one power step would make of each value. It shows up large ones that are still forming.
    lifted = torch.addcdiv(squares, residuals.square(), squares + residuals)
    lifted = lifted.sort(descending=True).values
    reach, last = max(search.width // 2, 1), lifted[:, -1:]
    beyond = torch.cat([lifted[:, reach:], last.expand(-1, min(reach, lifted.shape[1]))], dim=1)
    # How far a level `gaps` below pushes a value up: ρ² / gap, and ρ when there is no gap.
    gaps = (squares - beyond).clamp_min_(tiny(squares) ** 0.25)
    errors = torch.addcdiv(lifted - squares, residuals.square(), torch.hypot(gaps, residuals))
    upper = (squares + errors)[:, rank : rank + 1] if squares.shape[1] > rank else kept[:, -1:]

    # Each shortfall is how many times too large the residuals are.
    shortfalls = [_value_shortfall(squares, errors[:, :rank], estimate.energy / top)]
    if goal.subspaces:
        shortfalls.append(_vector_shortfall(squares, residuals[:, :rank], upper, goal))
    if goal.tol is not None:
        shortfalls.append(residuals[:, :rank] * kept.rsqrt() / (_TOL_SHARE * goal.tol))
    may_hide_ties = None
    if search.width <= rank:
        crowding, may_hide_ties = _crowding(kept, residuals[:, :rank], search.width)
        shortfalls.append(crowding)
    shortfall = torch.cat(shortfalls, dim=1).amax(1)

    cut = None if estimate.cut is None else estimate.cut / top
    missing, rates = _missing_depth(kept, beyond[:, :rank], cut, estimate.degrees, search, top)
    steps = torch.maximum(shortfall.log() / rates[:, -1], missing)
    is_sound = resolves(estimate.squares, estimate.noise[:, :rank], goal)
    if may_hide_ties is not None:
        is_sound &= ~may_hide_ties
    converged, steps_left = is_sound & (steps <= 0), steps.clamp_min(0).ceil().nan_to_num(0)
    if may_hide_ties is not None:
        steps_left *= ~may_hide_ties
    if estimate.is_frozen:
        steps_left *= (missing > 0) & (shortfall < _FAR_OFF)
    return Verdict(converged, steps_left, upper[:, 0].sqrt())


def ceiling(estimate: Estimate, search: Search, verdict: Verdict, rank: int) -> Tensor:
    """`(batch, 1)`: no σ that is not kept is above this share of σ₁. A larger would have surfaced.

    It is `_missing_depth`, solved for the hidden value.
    """
    squares, degrees = estimate.squares / estimate.squares[:, :1], estimate.degrees
    degrees = (
        degrees[..., -1] if isinstance(degrees, Tensor) else torch.full_like(squares[:, 0], degrees)
    )
    rates = (math.log(search.side) / 2 + _head_start(search)) / degrees.clamp_min(0)
    last, run = squares[:, rank - 1], _run_length(search.width)
    level = verdict.following * (rates / 2).cosh()
    if run <= rank:  # A tie that fills the block may have more copies.
        level = level.where(squares[:, rank - run] > (1 + 4 * VALUE_ERROR) * last, 1)
    return level.fmin(last.sqrt())[:, None]


def _run_length(width: int) -> int:
    """So many values in a row nearly fill a block."""
    return max(width - width // 4, 2)


def _head_start(search: Search) -> float:
    """The logarithm of the gain that a hidden value needs, besides outweighing its crowd."""
    # A Chebyshev polynomial is half of `exp(degree * rate)`.
    return _BAD_LUCK / search.width + math.log(2) - math.log(search.width) / 2


def _value_shortfall(squares: Tensor, errors: Tensor, energy: Tensor) -> Tensor:
    """For each value, and for the error of the whole approximation."""
    rank = errors.shape[1]
    # A difference has the rounding error of its terms, so the values in sight may tell more.
    rest = energy.sub(squares[:, :rank].sum(1, keepdim=True), alpha=1 + 1000 * eps(energy))
    discarded = torch.maximum(squares[:, rank:].sum(1, keepdim=True), rest)
    allowed = discarded * (2 * _EXCESS) + (ROUNDING * eps(energy)) ** 2
    each = errors / (squares[:, :rank] * (2 * _RITZ_ERROR))
    return torch.cat([each, errors.sum(1, keepdim=True) / allowed], dim=1).sqrt_()


def _vector_shortfall(squares: Tensor, residuals: Tensor, upper: Tensor, goal: Goal) -> Tensor:
    """A vector leaves the kept span by its residual over its gap to the first discarded value."""
    kept = squares[:, : goal.rank]
    least = 2 * LEAST_GAP * kept
    gaps = torch.maximum(kept - upper, least)
    allowed = VECTOR_ERROR * gaps
    if goal.vectors:  # Two kept vectors mix only through their parts outside the span.
        inner = torch.maximum(inner_gaps(squares, goal.rank), least)
        allowed = torch.minimum(allowed, (allowed * inner).sqrt())
    return residuals / allowed


def _crowding(kept: Tensor, residuals: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The shortfall of each run of nearly `width` values, and who has one that is as good as tied.

    A block finds no more copies of a value than it has rows. If a run hides more, its residuals
    stay about as large as its spread. That matters only where the run is above the last value.
    """
    run = _run_length(width)
    if run > kept.shape[1]:
        return kept[:, :0], torch.zeros_like(kept[:, 0], dtype=torch.bool)
    first, last = kept[:, : 1 - run], kept[:, run - 1 :]
    matters = first > (1 + 4 * VALUE_ERROR) * kept[:, -1:]
    spread, worst = first - last, residuals.unfold(1, run, 1).amax(2)
    is_tied = matters & (torch.maximum(spread, worst) < _TIED * (last - kept[:, -1:]))
    return torch.where(matters, worst / (_RESOLVED * spread + tiny(kept)), 0), is_tied.any(1)


def _missing_depth(
    kept: Tensor,
    beyond: Tensor,
    cut: Tensor | None,
    degrees: Tensor | float,
    search: Search,
    top: Tensor,
) -> tuple[Tensor, Tensor]:
    """The steps until a value just above any kept one must have surfaced, and each step's gain.

    Such a value starts with `width / crowd` of a direction's weight, where the crowd is how many
    directions compete with it. Each degree of a Chebyshev polynomial multiplies its amplitude by
    `exp(rate)`, relative to the values at `beyond`.
    """
    hidden = torch.add(kept * _HIDDEN, kept.sqrt(), alpha=ROUNDING * eps(kept))
    beyond = torch.minimum(beyond, kept)
    if cut is None:
        rates = (2 * hidden / beyond - 1).acosh()
    else:
        cut = torch.minimum(cut.clamp_min(eps(cut) ** 2), beyond)
        rates = (2 * hidden / cut - 1).acosh() - (2 * beyond / cut - 1).acosh()
    if search.unseen is None:
        crowd = torch.full_like(kept, search.side)
    else:
        crowd = (search.unseen / top / hidden).clamp_max(search.side)
    return (crowd.log().mul_(0.5).add_(_head_start(search)) / rates - degrees).amax(1), rates
