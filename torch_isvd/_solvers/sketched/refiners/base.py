"""The interface that refiners share, and the Rayleigh-Ritz step that each ends with."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._linalg.arrays import to_host
from ...._linalg.blocks import eps, row_dots, row_norms
from ...._linalg.context import Context
from ...._linalg.small import EIGH_NOISE, eigh, graded_eigh
from ...._matrices.base import Scaled
from ...accuracy.goal import Goal
from ...accuracy.rounding import resolves_with_cut
from ...accuracy.stopping import Estimate


class StartingBlock(NamedTuple):
    """Orthonormal rows to refine. `width` and `unseen` are those of `Estimate`."""

    block: Tensor
    width: int
    unseen: Tensor | None


class Refiner(ABC):
    """Improves an orthonormal block, a product with G at a time."""

    def __init__(self, A: Scaled, start: StartingBlock, goal: Goal, context: Context) -> None:
        self.A, self.start, self.goal, self.context = A, start, goal, context
        self.steps = 0

    @property
    def is_exact(self) -> bool:
        """Whether the basis spans the whole side, so that no step can add to it."""
        return False

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Take this many steps, or as many as make the basis exact."""

    @abstractmethod
    def estimate(self, count: int) -> Estimate:
        """What the stopping rule needs to know of the `count` leading Ritz pairs."""

    @abstractmethod
    def ritz_vectors(self) -> Tensor:
        """The kept vectors of the last estimate."""

    def ritz_image(self, vectors: Tensor) -> Tensor:
        """`vectors @ A`, for those of `ritz_vectors`."""
        return self.A.left(vectors)

    @abstractmethod
    def best_block(self) -> Tensor:
        """A block as wide as the first, not orthonormal, that gains from the last product too."""

    def _estimate(self, core: Tensor, squares: Tensor, weights: Tensor, block: Tensor) -> Estimate:
        """From the Ritz pairs of `core`, and the `block` of their residuals."""
        quotients, top = core.diagonal(dim1=1, dim2=2).real.abs(), squares[:, :1]
        unit = self.A.rounding or eps(core)
        is_plain = self.context.breakdowns is not None  # Plain `eigh` has errors of `eps θ₁`.
        if is_plain and self.A.rounding is None:
            noise = (top * ((1 + EIGH_NOISE) * unit)).expand_as(squares)
        else:
            # A row's product with G is off by `eps σ₁` times the row's own size in A.
            sizes = row_dots(weights, weights * quotients[:, None]).add_(top, alpha=unit**2)
            noise = sizes.mul_(top).sqrt_().mul_(unit)
            noise = noise.add_(top, alpha=EIGH_NOISE * eps(core)) if is_plain else noise
        energy, (_, width, unseen) = quotients.sum(1, keepdim=True), self.start
        estimate = Estimate(squares, row_norms(block), noise, energy, width, self.A.rows, unseen)
        return estimate._replace(is_exact=self.is_exact)


def ritz_pairs(core: Tensor, count: int, goal: Goal, context: Context) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues of `core = Q G Qᴴ`, and the weights that combine Q into vectors."""
    if context.breakdowns is not None:
        return eigh(core, count, is_guarded=False)
    if context.reads_are_cheap:  # Plain `eigh` is quicker, where it can be seen to be enough.
        squares, weights = eigh(core, count)
        (values,) = to_host([squares])
        noise = values[:, :1] * (EIGH_NOISE * eps(core))
        if (resolves_with_cut(values, noise, goal) | np.isnan(noise[:, 0])).all():
            return squares, weights
    return graded_eigh(core, count)
