"""Choosing each layer's rank."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.checks import check_count, check_number
from ..report import RATIO_SLACK
from .spectra import Spectrum

_LOG_PRICES = (-200.0, 200.0)  # Wider than any product of two float32 moments, which a loss is.
_HALVINGS = 40  # Of that range: they find the price to nine digits.
_ENERGY_ROUNDING = 1e-7  # float32's eps, so that `energy=1` can be met.


@dataclass(frozen=True)
class Size:
    """A weight's `(groups, rows, columns)`, and the layer's parameters outside it."""

    shape: tuple[int, ...]
    other: int
    pivot: bool = False
    is_adapter: bool = False
    """Whether the factors are added to the layer. Its rank may then be 0, and is never None."""

    def parameters(self, rank: int | None = None) -> int:
        groups, rows, columns = self.shape
        if rank is None:
            return self.other + groups * rows * columns
        return self.other + groups * rank * (rows + columns - (rank if self.pivot else 0))

    @property
    def largest_rank(self) -> int:
        """The largest at which the layer shrinks."""
        _, rows, columns = self.shape
        plain = (rows * columns - 1) // (rows + columns)
        # Pivoting saves (rows − r)(columns − r) numbers, and the order of the outputs takes as
        # many bytes as two half-precision numbers each.
        ranks, order = range(min(rows, columns), plain, -1), 2 * max(rows, columns)
        saving = (r for r in ranks if self.pivot and (rows - r) * (columns - r) > order)
        return next(saving, plain)


@dataclass(frozen=True)
class Target:
    """Exactly one of the three ways to say how much to keep, and what ranks are multiples of."""

    rank: int | None
    ratio: float | None
    energy: float | None
    multiple_of: int = 1

    def __post_init__(self) -> None:
        check_count("multiple_of", self.multiple_of, 1)
        ways = {"rank": self.rank, "ratio": self.ratio, "energy": self.energy}
        given = {name: value for name, value in ways.items() if value is not None}
        if len(given) != 1:
            raise ValueError(f"give exactly one of rank, ratio and energy, got {given or 'none'}")
        name, value = given.popitem()
        if name == "rank":
            check_count(name, value, 1)
        else:
            check_number(name, value, at_most=1.0)

    def choices(self, size: Size) -> range:
        """The ranks that this layer may get; none if it cannot shrink."""
        step = self.multiple_of
        if size.is_adapter:
            full = min(size.shape[1:])
            if self.rank is not None:
                rank = min(math.ceil(self.rank / step) * step, full)
                return range(rank, rank + 1)
            if self.ratio is not None:
                return range(0, min(max(size.largest_rank, step), full) + 1, min(step, full))
            return range(min(step, full), full + 1, min(step, full))
        ranks = range(step, size.largest_rank + 1, step)
        return ranks if self.rank is None else ranks[(self.rank - 1) // step :][:1]

    def check_reachable(self, sizes: Mapping[str, Size]) -> None:
        whole = sum(size.parameters() for size in sizes.values())
        least = sum(size.parameters(*self.choices(size)[:1]) for size in sizes.values())
        if self.ratio is not None and least > (self.ratio + RATIO_SLACK) * whole:
            raise ValueError(
                f"ratio={self.ratio} is out of reach: rank {self.multiple_of} everywhere keeps "
                f"{least / whole:.3f}"
            )

    def ranks(
        self, sizes: Mapping[str, Size], spectra: Mapping[str, Spectrum]
    ) -> dict[str, int | None]:
        """A rank for each of `spectra`, or `None` to stay dense. All of `sizes` count."""
        choices = {name: self.choices(sizes[name]) for name in spectra}
        if self.energy is not None:
            return {
                name: _rank_for(spectrum.losses, self.energy, choices[name])
                or (choices[name][-1] if sizes[name].is_adapter else None)
                for name, spectrum in spectra.items()
            }
        if self.ratio is None:
            return {name: ranks[0] for name, ranks in choices.items()}
        stuck = sum(size.parameters() for name, size in sizes.items() if name not in spectra)
        whole = sum(sizes[name].parameters() for name in spectra)
        budget = self.ratio * (whole + stuck) - stuck
        ranks: dict[str, int | None] = {}
        # Guessed and measured costs are not comparable, so each kind gets its share of the budget.
        for measured in (False, True):
            losses = {
                name: s.losses if measured else s.losses / s.losses[0].clamp_min(1e-300)
                for name, s in spectra.items()
                if s.measured == measured
            }
            if losses:
                dense = sum(sizes[name].parameters() for name in losses)
                ranks |= _share(budget * dense / whole, sizes, losses, choices)
                budget -= sum(sizes[name].parameters(ranks[name]) for name in losses)
                whole -= dense
        return ranks


def _rank_for(losses: Tensor, energy: float, choices: range) -> int | None:
    enough = (losses <= (1 - energy + _ENERGY_ROUNDING) * losses[0]).tolist()
    return next((rank for rank in choices if enough[rank]), None)


def _share(
    budget: float,
    sizes: Mapping[str, Size],
    losses: Mapping[str, Tensor],
    choices: Mapping[str, range],
) -> dict[str, int | None]:
    """The ranks with the least summed loss that fit in `budget` parameters.

    Each layer minimises `loss + price * parameters`, and bisection finds the price (a Lagrange
    multiplier) at which the budget is kept. What is left over is then spent greedily.
    """
    options: dict[str, list[int | None]] = {name: [*choices[name]] for name in losses}
    loss = {name: x[list(choices[name])] for name, x in losses.items()}
    for name in losses:
        if not sizes[name].is_adapter:  # The last option is the dense layer, which loses nothing.
            options[name].append(None)
            loss[name] = torch.nn.functional.pad(loss[name], (0, 1))
    cost = {
        name: values.new_tensor([*map(sizes[name].parameters, options[name])])
        for name, values in losses.items()
    }

    def at(price: float) -> dict[str, int]:
        return {name: int((loss[name] + math.exp(price) * cost[name]).argmin()) for name in loss}

    def spent(choice: Mapping[str, int]) -> float:
        return sum(float(cost[name][option]) for name, option in choice.items())

    low, high = _LOG_PRICES
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if spent(at(middle)) > budget else (low, middle)
    choice = at(high)
    left = budget - spent(choice)
    # Take the step that gains most for its price, while any fits. A layer enters the queue at
    # -inf whenever its next step has yet to be priced.
    queue = [(-math.inf, name) for name in choice]
    while queue:
        priority, name = heapq.heappop(queue)
        if choice[name] + 1 == len(cost[name]):
            continue
        step = slice(choice[name], choice[name] + 2)
        price = float(cost[name][step].diff())
        if priority == -math.inf:
            heapq.heappush(queue, (float(loss[name][step].diff()) / price, name))
        elif price <= left:
            choice[name], left = choice[name] + 1, left - price
            heapq.heappush(queue, (-math.inf, name))
    growing = (name for name, k in choice.items() if k + 1 < len(cost[name]))
    steps = [(float(cost[name][choice[name] :][:2].diff()), name) for name in growing]
    if steps and min(steps)[0] < 2 * left:  # One more step ends nearer to the budget.
        choice[min(steps)[1]] += 1
    return {name: options[name][k] for name, k in choice.items()}
