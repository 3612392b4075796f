"""How many triplets to keep, judged from the leading singular values and the Frobenius norm."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._derivative.levels import zero_level
from .._linalg.blocks import eps, magnitude

TIE = 7e-5
"""Values this close, relatively, are tied. It is a quarter of the least gap that the default
accuracy resolves, and dividing by less would magnify float32's rounding towards 1 %."""

# What rounding leaves in the difference of two sums of squares, in eps times their size.
_SUBTRACTION_ERROR = 8

# Exponents p of the tails σⱼ² ∝ j⁻ᵖ that `extended` chooses from: flat, then steps of 5 %, from
# one that is flat to the eye to one that is a cliff.
_EXPONENTS = [0.0] + [0.02 * 1.05**step for step in range(170)]
_PLACES = 256  # The sums over those tails are taken at this many places, whatever their length.


@dataclass(frozen=True)
class Spectrum:
    """What is known of the singular values of a batch, in units of `unit`, which is σ₁.

    Attributes:
        values: `(*, k)`; the leading ones.
        rest: `(*, 1)`; the sum of the squares of the others, or NaN if that is unknown.
        unseen: how many others there are.
        unit: `(*, 1)`.
    """

    values: Tensor
    rest: Tensor
    unseen: int
    unit: Tensor

    @classmethod
    def of(cls, S: Tensor, norm: Tensor, count: int) -> "Spectrum":
        """From the leading values `S` of `count` in all, and the `(*, 1)` Frobenius norm."""
        unit, unseen = magnitude(S, -1), count - S.shape[-1]
        values = torch.where(zero_level(S) < S, S / unit, 0)
        rest = ((norm / unit).square() - values.square().sum(-1, keepdim=True)).clamp_min(0)
        bound = unseen * values[..., -1:].square()
        return cls(values, torch.where(bound == 0, 0, rest.minimum(bound)), unseen, unit)

    def losses(self) -> Tensor:
        """`(*, k + 1)`; the energy lost at each rank from 0 to k."""
        # Summed from the small end, so that a tiny loss keeps its digits.
        return torch.cat([self.values.square(), self.rest], -1).flip(-1).cumsum(-1).flip(-1)

    def most_rest(self) -> Tensor:
        """An upper bound on `rest` that allows for its rounding."""
        error = _SUBTRACTION_ERROR * eps(self.values) * self.losses()[..., :1]
        return torch.fmin(self.rest + error, self.unseen * self.values[..., -1:].square())

    def extended(self) -> "Spectrum":
        """A guess at every value: a power law that goes on from the last one seen.

        Its exponent gives the tail the energy that is left or, if that is unknown, continues the
        slope of the second half of the values seen.
        """
        seen, last = self.values.shape[-1], self.values[..., -1:]
        ratios = 1 + torch.arange(1, self.unseen + 1, device=last.device).to(last.dtype) / seen
        exponents = last.new_tensor(_EXPONENTS)
        # Places spaced evenly in log j, each standing for the values around it.
        edges = torch.linspace(0, 1, _PLACES + 1, dtype=last.dtype, device=last.device)
        edges = (seen + 0.5) / seen * (1 + self.unseen / (seen + 0.5)) ** edges
        sums = ((edges[1:] * edges[:-1]) ** (-exponents[:, None] / 2) * edges.diff()).sum(-1) * seen
        too_flat = (sums * last.square() > self.rest).sum(-1, keepdim=True)
        by_energy = exponents[(too_flat - 1).clamp_min(0)]
        by_slope = 2 * (self.values[..., (seen - 1) // 2, None] / last).log2()
        exponent = torch.where(self.rest.isnan(), by_slope, by_energy).nan_to_num(0)
        values = torch.cat([self.values, last * ratios ** (-exponent / 2)], -1)
        values = torch.where(values > zero_level(values), values, 0)
        return Spectrum(values, torch.zeros_like(last), 0, self.unit)


@dataclass(frozen=True)
class Rule:
    """The criteria of `truncate`. Values within `tie` of each other, relatively, stay together."""

    limit: int
    energy: float | None = None
    rtol: float | None = None
    atol: Tensor | None = None
    tie: float = 0.0

    def with_cutoffs_times(self, factor: float) -> "Rule":
        rtol = None if self.rtol is None else self.rtol * factor
        return replace(self, rtol=rtol, atol=None if self.atol is None else self.atol * factor)

    def apply(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        """Each matrix's rank, and whether no unseen value can change it. Both are `(*, 1)`."""
        values, rest = spectrum.values, spectrum.most_rest()
        seen = values.shape[-1]
        floor = torch.zeros_like(rest) + (self.rtol or 0)
        if self.atol is not None:
            floor = floor.maximum(self.atol / spectrum.unit)
        keep = values > floor
        enough = torch.zeros_like(floor, dtype=torch.bool)
        if self.energy is not None:
            losses = spectrum.losses()
            # A share that is met exactly must not be missed by rounding.
            allowed = (1 - self.energy) * losses[..., :1] * (1 + 4 * _SUBTRACTION_ERROR * eps(rest))
            short = losses - spectrum.rest + rest > allowed
            keep, enough = keep & short[..., :-1], ~short[..., -1:]
        least = torch.where(keep, values, torch.inf).amin(-1, keepdim=True)
        tied_above = (least * (1 - self.tie) - zero_level(values)).clamp_min(0)
        rank = (values > tied_above).sum(-1, keepdim=True)
        following = rest.sqrt()  # No unseen value is larger.
        no_more = (enough | (following <= floor)) & (following <= tied_above)
        return rank.clamp_max(self.limit), (rank < seen) | no_more | (seen >= self.limit)
