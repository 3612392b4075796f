"""How many triplets to keep, judged from the leading singular values and the Frobenius norm.

The answer sets shapes, so it is worked out on the host, where NumPy's small operations are the
quickest. Each array has a row for every matrix of a flat batch.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .._linalg.blocks import eps, flat
from .._linalg.tolerances import zero_share
from .._support.torch_private import to_numpy

Array = NDArray[np.float64]

# What rounding leaves in the difference of two sums of squares, in eps times their size.
_SUBTRACTION_ERROR = 8
_STILL_RISING = 1.15  # A Ritz value that has not converged may end this many times as large.

# Exponents p of the tails σⱼ² ∝ j⁻ᵖ that `extended` chooses from: flat, then steps of 10 %, from
# a tail that hardly falls to one that vanishes within a few values.
_EXPONENTS = np.append(0, 0.02 * 1.1 ** np.arange(88))
_PLACES = 48  # The sums over those tails are taken at this many places, whatever their length.


def on_host(tensor: Tensor) -> Array:
    """A `(*, k)` tensor, with a flat batch."""
    return to_numpy(flat(tensor, 1)).astype(np.float64)


class KnownValues(NamedTuple):
    """What is known of the singular values, in units of σ₁."""

    values: Array
    """The leading singular values."""
    unit: Array
    """σ₁, or 1 for a zero matrix."""
    rest: Array
    """The sum of the squares of the remaining values, or NaN if that is unknown."""
    ceiling: Array
    """An upper bound on each remaining value."""
    unseen: int
    """How many values remain."""
    rounding: float
    """The eps of the dtype that they were computed in."""
    zero: float
    """Values up to this are rounding error, and are given as 0."""

    def losses(self) -> Array:
        """The energy lost at each rank from 0 to k."""
        # Summed from the small end, so that a tiny loss keeps its digits.
        return np.hstack([self.rest, self.values[:, ::-1] ** 2]).cumsum(1)[:, ::-1]

    def extended(self) -> "KnownValues":
        """A guess at every value: a power law that goes on from the last one seen.

        Its exponent gives the tail the energy that is left or, if that is unknown, continues the
        slope of the second half of the values seen.
        """
        seen, last = self.values.shape[1], self.values[:, -1:]
        # Places spaced evenly in log j, each standing for the values around it.
        span = 1 + self.unseen / (seen + 0.5)
        edges = (seen + 0.5) / seen * span ** (np.arange(_PLACES + 1) / _PLACES)
        heights = np.exp(np.outer(_EXPONENTS, np.log(edges[1:] * edges[:-1]) / -2))
        too_flat = (heights * np.diff(edges)).sum(1) * seen * last**2 > self.rest
        by_energy = _EXPONENTS[np.maximum(too_flat.sum(1, keepdims=True) - 1, 0)]
        middle = self.values[:, (seen - 1) // 2, None]
        by_slope = 2 * np.log2(np.maximum(middle, self.zero) / np.maximum(last, self.zero))
        exponent = np.where(np.isnan(self.rest), by_slope, by_energy)
        tail = last * (1 + np.arange(1, self.unseen + 1) / seen) ** (-exponent / 2)
        values = np.hstack([self.values, np.where(tail > self.zero, tail, 0)])
        return self._replace(values=values, rest=0 * last, ceiling=0 * last, unseen=0)


@dataclass(frozen=True)
class Rule:
    """The criteria of `truncate`, as a `RankRule`.

    Attributes:
        limit: the highest rank.
        count: how many values each matrix has.
        norm: the Frobenius norms, or NaN if they are unknown.
        atol: a cutoff for each matrix.
        tie: values this close, relatively, stay together.
        least: the fewest triplets to compute.
    """

    limit: int
    count: int
    norm: Array
    atol: Array
    rtol: float = 0.0
    energy: float | None = None
    tie: float = 0.0
    least: int = 1

    def for_matrices(self, part: slice, least: int) -> Self:
        least = max(least, self.least)
        return replace(self, norm=self.norm[part], atol=self.atol[part], least=least)

    def settled_rank(self, values: Tensor, ceiling: Tensor | None = None) -> int | None:
        ranks, settled = self.apply(self.spectrum(values, ceiling))
        return int(ranks.max()) if settled else None

    def expected_rank(self, values: Tensor) -> int:
        return int(self.apply(self.spectrum(values).extended())[0].max())

    @np.errstate(all="ignore")
    def assured_rank(self, values: Tensor) -> int:
        """A lower bound on the rank, from the energy that the values seen so far leave.

        No further value is larger than the last one seen, and no discarded one than the cutoff.
        """
        spectrum = self.spectrum(values)
        most, floor = (_STILL_RISING * spectrum.ceiling) ** 2, self._floor(spectrum) ** 2
        more = (spectrum.rest - spectrum.unseen * floor) / (most - floor)
        if self.energy is not None:
            lost = (1 - self.energy) * spectrum.losses()[:, :1]
            more = np.minimum(more, (spectrum.rest - lost) / most)
        more = np.where((most > floor) & (more > 0), np.minimum(more, spectrum.unseen), 0)
        return values.shape[-1] + int(more.max())

    def _floor(self, spectrum: KnownValues) -> Array:
        return np.maximum(self.rtol, self.atol / spectrum.unit)

    @np.errstate(all="ignore")
    def spectrum(self, S: Tensor, ceiling: Tensor | None = None) -> KnownValues:
        """What the leading values S say about all. A matrix that is not finite counts as zero."""
        values, unseen, zero = on_host(S), self.count - S.shape[-1], zero_share(S)
        unit = np.where(values[:, :1] > 0, values[:, :1], np.inf)
        values, unit = values / unit, np.where(unit < np.inf, unit, 1)
        values = np.where(values > zero, values, 0)
        top = values[:, -1:] * (unseen > 0)
        top = top if ceiling is None else np.fmin(top, on_host(ceiling) / unit)
        rest = np.maximum((self.norm / unit) ** 2 - (values**2).sum(1, keepdims=True), 0)
        rest = np.where(top > zero, np.minimum(rest, unseen * top**2), 0)
        return KnownValues(values, unit, rest, np.where(top > zero, top, 0), unseen, eps(S), zero)

    def apply(self, spectrum: KnownValues) -> tuple[NDArray[np.int64], bool]:
        """Each matrix's rank, and whether no unseen value can change any of them."""
        values, losses = spectrum.values, spectrum.losses()
        error = _SUBTRACTION_ERROR * spectrum.rounding * losses[:, :1]
        most_rest = np.fmin(spectrum.rest + error, spectrum.unseen * spectrum.ceiling**2)
        following = np.minimum(np.sqrt(most_rest), spectrum.ceiling)
        floor = self._floor(spectrum)
        keep, enough = values > floor, following <= floor
        if self.energy is not None:
            # A share that is met exactly must not be missed by rounding.
            allowed = (1 - self.energy) * (losses[:, :1] + 4 * error)
            short = losses + (most_rest - spectrum.rest) > allowed
            keep, enough = keep & short[:, :-1], enough | ~short[:, -1:]
        least = np.where(keep, values, np.inf).min(1, keepdims=True)
        tied_above = np.maximum(least * (1 - self.tie) - spectrum.zero, 0)
        ranks, seen = (values > tied_above).sum(1, keepdims=True), values.shape[1]
        settled = (ranks < seen) | (enough & (following <= tied_above))
        return np.minimum(ranks, self.limit), seen >= self.limit or bool(settled.all())
