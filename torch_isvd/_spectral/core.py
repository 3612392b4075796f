"""A function of the values of a square core whose value is diagonal, and its derivatives.

For `M = W diag(s) Zᴴ`, let `F(M) = W diag(f(s)) Zᴴ`. At a diagonal M, with H and K the Hermitian
and skew-Hermitian parts of dM, the derivative is by divided differences:

    dFᵢⱼ = Hᵢⱼ (fⱼ - fᵢ) / (sⱼ - sᵢ) + Kᵢⱼ (fⱼ + fᵢ) / (sⱼ + sᵢ)

At a tie the first quotient is f'(s). If f is the identity both are 1, which is `low_rank`'s rule.
For a function of a Hermitian matrix's eigenvalues, s may be negative and there is no K.

The code writes F's Taylor series in the change `M - M.detach()`, which is zero in value. Autograd
does the rest, so every mode and compiler works, and gradients reach the tensors that f uses. A
second derivative divides by a gap twice, so the series is summed in double precision.
"""

import torch
from torch import Tensor

from .._linalg.blocks import eps, identity_like, magnitude, tiny
from .._linalg.differentiable import matmul
from .._linalg.tolerances import SINGLE_TIE, zero_share
from .._support.precision import doubled_dtype
from .._support.transforms import may_be_differentiated, values_are_readable
from .function import ROUNDING, Function, can_take_slopes, mixes_values, slopes, steps_from_zero

# Where f differs by more than this share, rounding it costs a second derivative under 0.1 %.
_CLOSE_RESULTS = 0.03
# Without f' as a number, eigenvalues within the first share of the largest, whose results agree to
# the second, count as tied. Their quotient would keep fewer than three digits in float32.
_FLAT_GAP, _FLAT_RESULTS = 1e-3, 1e-4


def map_core(core: Tensor, f: Function, *, hermitian: bool = False) -> Tensor:
    """`F(core)`, with three exact derivatives, or two at a tie. The diagonal must descend."""
    if core.shape[-1] == 0 or not may_be_differentiated(core):
        return torch.diag_embed(f(_diagonal(core))).to(core.dtype)
    series = _Series(f, _diagonal(core).detach(), hermitian)
    wide = core.to(doubled_dtype(core.dtype, core.device) or core.dtype)
    # Turning both bases to follow the change leaves only its square off the diagonal, ties apart.
    # What the formula then omits is of the fourth order.
    together, apart = series.angles(wide)
    left = _rotation(together + apart)
    right = left if hermitian else _rotation(together - apart)
    result = matmul(left, series.sum(matmul(left.mH, wide, right)), right.mH)
    return (result - torch.diag_embed(series.corrections)).to(core.dtype)


def rounding_level(S: Tensor) -> Tensor:
    """`(*, 1)`; values, and differences of values, up to this are the largest one's rounding."""
    return zero_share(S) * magnitude(S, -1)


def tied_pairs(S: Tensor, gaps: Tensor) -> Tensor:
    """`(*, k, k)` flags for the pairs whose divided difference is better taken as f'.

    The share is that of float32 in float64 too: f' between such values is right to gap², and the
    quotient only to eps / gap.
    """
    level = rounding_level(S).add(S.abs(), alpha=SINGLE_TIE)
    return gaps.abs() <= torch.maximum(level[..., None, :], level[..., :, None])


def differences(values: Tensor) -> Tensor:
    """`(*, k, k)`; `valuesⱼ - valuesᵢ`."""
    return values[..., None, :] - values[..., :, None]


class _Series:
    """The terms of F's series around `diag(S)`, and the constants that they need."""

    def __init__(self, f: Function, S: Tensor, hermitian: bool) -> None:
        self.f, self.S, self.hermitian = f, S, hermitian
        self.unit, level = magnitude(S, -1), rounding_level(S)
        # f may have no derivative at zero, as sqrt has none. There f' is taken a step above it.
        self.is_zero = S == 0 if hermitian else level >= S
        step = level.clamp_min(tiny(S))
        self.steps = steps_from_zero(f, S, level) if hermitian else step * self.is_zero
        self.raised, gaps = S + self.steps, differences(S)
        self.tied = tied_pairs(S, gaps)
        self.both_zero = S[..., None, :] + S[..., :, None] <= level[..., None]
        values = f(self.raised).detach()
        if can_take_slopes():
            self.corrections = self._rounding_errors(values)
            return
        self.corrections = torch.zeros_like(S)
        if hermitian:
            is_flat = differences(values).abs() < _FLAT_RESULTS * values.abs()[..., None]
            self.tied = self.tied | (is_flat & (gaps.abs() < _FLAT_GAP * self.unit[..., None]))

    def angles(self, core: Tensor) -> tuple[Tensor, Tensor]:
        """`H / (sⱼ - sᵢ)` and `K / (sⱼ + sᵢ)`, less the pairs whose divisor is rounding error."""
        core = core / self.unit[..., None]  # Keeps the quotients in range.
        S, change = _diagonal(core), core - core.detach()
        together = (change + change.mH) / 2 / torch.where(self.tied, torch.inf, differences(S))
        if self.hermitian:
            return together, torch.zeros_like(together)
        sums = torch.where(self.both_zero, torch.inf, S[..., None, :] + S[..., :, None])
        return together, (change - change.mH) / 2 / sums

    def sum(self, core: Tensor) -> Tensor:
        """`F(core)` to first order in its off-diagonal entries, and to second order at ties."""
        together, apart = self.angles(core)
        raised = _diagonal(core).to(self.S.dtype) + self.steps
        values = self.f(raised)
        values = torch.where(self.is_zero, self.f(self.S) + (values - self.f(self.raised)), values)
        values = values.to(_diagonal(core).dtype) + self.corrections
        f_i, f_j = values[..., :, None], values[..., None, :]
        total = torch.diag_embed(values) + (f_j - f_i) * together + (f_j + f_i) * apart
        ties = self.tied & (identity_like(core) == 0)
        if values_are_readable(core.device) and not (ties.any() or self.is_zero.any()):
            return total
        change = core - core.detach()
        change_at_ties = torch.where(ties, (change + change.mH) / 2, 0)
        if not self.hermitian:  # Between two zeros the second quotient tends to f'(0) as well.
            skew = torch.where(self.both_zero, (change - change.mH) / 2, 0)
            change_at_ties = change_at_ties + skew
        return total + self._terms_at_ties(raised, change_at_ties, ties)

    def _terms_at_ties(self, raised: Tensor, change: Tensor, ties: Tensor) -> Tensor:
        """Among tied values, `f(s + T) = f(s) + f'(s) T + f''(s) T² / 2`."""
        mixes, is_known = mixes_values(self.f, self.raised), values_are_readable(change.device)
        if is_known and mixes:
            return self._slopes_if_mixing() * change
        # Other pairs get no term, but f must not be called where it may have no finite slope.
        middle = raised[..., :, None] / 2 + raised[..., None, :] / 2
        middle = torch.where(self.tied, middle, self.raised[..., None, :])
        first = _times_slope(self.f, middle, change.real)
        if change.is_complex():
            first = torch.complex(first, _times_slope(self.f, middle, change.imag))
        terms = torch.where(self.tied, first, 0).to(change.dtype)
        if not can_take_slopes():
            # No slope can be had for an f that mixes values, and a graph cannot raise an error.
            # This term is zero, and makes the gradient NaN instead of wrong.
            is_refused = mixes & ties
            return terms + torch.where(
                is_refused, 0, change * torch.where(is_refused, torch.nan, 0)
            )
        curvature = slopes(lambda S: slopes(self.f, S), self.raised).detach().nan_to_num(0, 0, 0)
        if not self.hermitian:
            curvature = torch.where(self.is_zero, 0, curvature)
        terms = terms + curvature[..., None] / 2 * matmul(change, change)
        return terms if is_known else torch.where(mixes, self._slopes_if_mixing() * change, terms)

    def _slopes_if_mixing(self) -> Tensor:
        """The limit of the first quotient, `∂fᵢ/∂sᵢ - ∂fᵢ/∂sⱼ`, for an f that ignores the order.

        In the gradient of `Σ i fᵢ`, tied entries i and j differ by `j - i` times that limit.
        """
        places = torch.arange(self.S.shape[-1], dtype=self.S.dtype, device=self.S.device)
        gradient = slopes(self.f, self.raised, places.expand_as(self.S)).detach()
        return (differences(gradient) / differences(places)).nan_to_num(0, 0, 0)

    def _rounding_errors(self, values: Tensor) -> Tensor:
        """What to add to f's values so that the differences of close ones are right.

        The trapezoid rule gives the difference of two neighbours from their slopes. Where it agrees
        with the computed difference to within rounding, it is the more accurate of the two.
        """
        slope = slopes(self.f, self.raised).detach()
        change, size = values.diff(), values[..., 1:].abs()
        errors = (slope[..., 1:] + slope[..., :-1]) / 2 * self.raised.diff() - change
        is_linked = errors.abs() <= ROUNDING * eps(values) * size
        is_linked = is_linked & (change.abs() <= _CLOSE_RESULTS * size)
        totals = torch.nn.functional.pad(torch.where(is_linked, errors, 0), (1, 0)).cumsum(-1)
        # Each run of linked values starts again from zero.
        places = torch.arange(1, values.shape[-1] + 1, device=values.device)[:-1]
        starts = torch.nn.functional.pad(torch.where(is_linked, 0, places), (1, 0)).cummax(-1)
        return totals - totals.gather(-1, starts.values)


def _times_slope(f: Function, at: Tensor, change: Tensor) -> Tensor:
    """`f'(at) * change` for `(*, k, k)` arguments, where `change` is zero in value."""
    # The added dimensions go first, so that f's own tensors still broadcast against `(*, k)`.
    at, change = at.movedim(-2, 0), change.to(at.dtype).movedim(-2, 0)
    above, below = f(torch.stack([at + change, at - change]))
    return ((above - below) / 2).movedim(0, -2)


def _rotation(angles: Tensor) -> Tensor:
    """The exponential of a skew-Hermitian matrix; unitary up to the fourth order."""
    return identity_like(angles) + angles + matmul(angles, angles) / 2


def _diagonal(core: Tensor) -> Tensor:
    return core.diagonal(dim1=-2, dim2=-1).real
