"""The interface that integrators share."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import torch
from torch import Tensor


class Integrator(ABC):
    """The base of `KolmogorovNagumo`, `WenYin`, `Pairwise` and `Direct`.

    Example:
        >>> isinstance(WenYin(), Integrator)
        True
    """

    name: ClassVar[str]

    @abstractmethod
    def average(self, bases: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """Average `(b, N, l, m)` blocks into one `(b, l, m)`, and count each matrix's steps.

        `start` is a `(b, l, m)` block, or the `(b,)` indices of the bases to start from.
        """

    def settings(self) -> list[float]:
        """The fields as numbers, which is how they pass through the dispatcher."""
        return []

    @classmethod
    def from_settings(cls, settings: list[float]) -> Self:
        return cls()


def starting_block(bases: Tensor, start: Tensor) -> Tensor:
    """The block that `start` stands for."""
    if start.ndim > 1:
        return start
    return bases[torch.arange(len(bases), device=bases.device), start]


def step_counts(bases: Tensor, steps: int) -> Tensor:
    return torch.full((len(bases),), steps, dtype=torch.int64, device=bases.device)
