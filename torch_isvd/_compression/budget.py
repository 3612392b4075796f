"""Choosing each layer's rank."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_count, check_number
from .spectra import Spectrum


@dataclass(frozen=True)
class Size:
    """A weight's `(groups, rows, columns)`, and the layer's parameters outside it."""

    shape: tuple[int, ...]
    other: int

    def parameters(self, rank: int | None = None) -> int:
        groups, rows, columns = self.shape
        return self.other + groups * (rows * columns if rank is None else rank * (rows + columns))

    @property
    def largest_rank(self) -> int:
        """The largest at which the layer shrinks."""
        _, rows, columns = self.shape
        return (rows * columns - 1) // (rows + columns)


@dataclass(frozen=True)
class Target:
    """Exactly one of the three ways to say how much to keep."""

    rank: int | None
    ratio: float | None
    energy: float | None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) != 1:
            raise ValueError(f"give exactly one of rank, ratio and energy, got {given or 'none'}")
        name, value = given.popitem()
        if name == "rank":
            check_count(name, value, 1)
        else:
            check_number(name, value, at_most=1.0)

    def rank_to_compute(self, size: Size) -> int:
        """0 if the layer cannot shrink."""
        if self.rank is None:
            return size.largest_rank
        return self.rank if self.rank <= size.largest_rank else 0

    def check_reachable(self, sizes: Mapping[str, Size]) -> None:
        whole = sum(size.parameters() for size in sizes.values())
        least = sum(min(size.parameters(1), size.parameters()) for size in sizes.values())
        if self.ratio is not None and least > (self.ratio + 0.01) * whole:
            raise ValueError(
                f"ratio={self.ratio} is out of reach: rank 1 everywhere keeps {least / whole:.3f}"
            )

    def ranks(
        self, sizes: Mapping[str, Size], spectra: Mapping[str, Spectrum]
    ) -> dict[str, int | None]:
        """A rank for each of `spectra`, or `None` to stay dense. All of `sizes` count."""
        if self.energy is not None:
            return {name: _rank_for(s.losses, self.energy) for name, s in spectra.items()}
        if self.ratio is None:
            return dict.fromkeys(spectra, self.rank)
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
                ranks |= _share(budget * dense / whole, sizes, losses)
                budget -= sum(sizes[name].parameters(ranks[name]) for name in losses)
                whole -= dense
        return ranks


def _rank_for(losses: Tensor, energy: float) -> int | None:
    enough = (losses[1:] <= (1 - energy + 1e-7) * losses[0]).nonzero()
    return int(enough[0]) + 1 if len(enough) else None


def _share(
    budget: float, sizes: Mapping[str, Size], losses: Mapping[str, Tensor]
) -> dict[str, int | None]:
    """Minimise the summed loss: find the price of a parameter, then spend what is left."""
    # A layer's options are ranks 1, 2, … and last the dense layer, which loses nothing.
    loss = {name: torch.cat([values[1:], values.new_zeros(1)]) for name, values in losses.items()}
    cost = {
        name: torch.tensor([*map(sizes[name].parameters, [*range(1, len(values)), None])]).double()
        for name, values in losses.items()
    }

    def at(price: float) -> dict[str, int]:
        return {name: int((loss[name] + math.exp(price) * cost[name]).argmin()) for name in loss}

    def spent(choice: Mapping[str, int]) -> float:
        return sum(float(cost[name][option]) for name, option in choice.items())

    low, high = -200.0, 200.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if spent(at(middle)) > budget else (low, middle)
    choice = at(high)
    left = budget - spent(choice)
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
    return {name: None if k + 1 == len(cost[name]) else k + 1 for name, k in choice.items()}
