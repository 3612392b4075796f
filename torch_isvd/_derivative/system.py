"""The linear system by which the discarded spectrum enters the derivative.

With `D = (I - U Uᴴ) A (I - V Vᴴ)`, each kept triplet needs the solution of

    σ x - D y = b,    σ y - Dᴴ x = c.

Eliminating y leaves `(σ² - D Dᴴ) x = σ b + D c` on the short side. Where σ does not stand clear of
D's values, as at a tie across the cut, there is no derivative, and σ is raised until it does.
"""

from typing import NamedTuple

from torch import Tensor

from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.triplets import Triplets

DAMPING = 0.05
"""σ is raised by at least this share, which keeps a gradient to about 10 times its usual size."""

GROWTH = (1 + DAMPING) ** 2
"""The same for σ²."""


NOT_CONVERGED = (
    "the gradient did not converge, most likely because the rank cuts a near tie; "
    "choose another rank, or raise max_memory"
)


class Tail(NamedTuple):
    """What the forward found out about the discarded triplets: see `Solution`."""

    values: Tensor | None = None
    vectors: Tensor | None = None


class SolveOptions(NamedTuple):
    """The forward's options. The solve is as accurate, and as fixed, as that was."""

    tol: float | None = None
    refine: int | None = None
    max_memory: int | None = None

    @property
    def is_fixed(self) -> bool:
        return self.refine is not None and self.tol is None


class ScaledSystem(NamedTuple):
    """The system for a wide A in units of σ₁, with right-hand sides of about unit size."""

    A: Matrix
    unit: Tensor
    """σ₁, as `(batch, 1, 1)`."""
    triplets: Triplets
    """With the values over σ₁."""
    values: Tensor
    """The σ of each equation: those values, with 1 in place of a zero."""
    b: Tensor
    c: Tensor
    tail: Tail

    def select(self, index: Tensor) -> "ScaledSystem":
        """For some matrices of a dense batch."""
        assert isinstance(self.A, Dense)
        triplets = Triplets(*(factor[index] for factor in self.triplets))
        tail = Tail(*(None if x is None else x[index] for x in self.tail))
        blocks = self.values[index], self.b[index], self.c[index]
        return ScaledSystem(self.A.select(index), self.unit[index], triplets, *blocks, tail)


class Solved(NamedTuple):
    x: Tensor
    y: Tensor
    values: Tensor
    """As they were raised."""
    converged: Tensor | bool = True
    """By the solver's own test."""
