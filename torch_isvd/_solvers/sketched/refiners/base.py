"""The interface that refiners share, and the Rayleigh-Ritz step that each ends with."""

from abc import ABC, abstractmethod

from torch import Tensor

from ...._linalg.blocks import eps, row_dots, row_norms
from ...._linalg.context import Context
from ...._linalg.small import eigh, graded_eigh
from ...._matrices.base import Scaled
from ...accuracy.goal import Goal
from ...accuracy.rounding import resolves, resolves_cut, surely_resolves
from ...accuracy.stopping import Estimate

EIGH_NOISE = 2.0
"""`eigh` is exact for a matrix that is off by about this many rounding errors of its norm."""


class Refiner(ABC):
    """Improves an orthonormal block, a product with G at a time."""

    def __init__(self, A: Scaled, start: Tensor, goal: Goal, context: Context) -> None:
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
        """What the judge needs to know of the `count` leading Ritz pairs."""

    @abstractmethod
    def ritz_vectors(self) -> Tensor:
        """The kept vectors of the last estimate."""

    def ritz_image(self, vectors: Tensor) -> Tensor:
        """`vectors @ A`, for those of `ritz_vectors`."""
        return self.A.left(vectors)

    @abstractmethod
    def best_block(self) -> Tensor:
        """A block as wide as the first, not orthonormal, that gains from the last product too."""


def ritz_pairs(core: Tensor, count: int, goal: Goal, context: Context) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues of `core = Q G Qᴴ`, and the weights that combine Q into vectors."""
    if context.reads_freely:  # Plain `eigh` is quicker, where it can be seen to be enough.
        squares, weights = eigh(core, count)
        if goal.tol is None and not goal.subspaces:  # One read is quicker than the test below.
            least = float((squares[:, -1] / squares[:, 0]).min())
            if surely_resolves(least, 0, EIGH_NOISE * eps(core), goal):
                return squares, weights
        noise = squares[:, :1] * (EIGH_NOISE * eps(core))
        resolved = resolves(squares, noise, goal)
        if goal.subspaces and count > goal.rank:
            resolved &= resolves_cut(squares, noise, goal)
        if (resolved | noise[:, 0].isnan()).all():
            return squares, weights
    return graded_eigh(core, count)


def estimate_of(
    core: Tensor, squares: Tensor, weights: Tensor, residuals: Tensor, rounding: float | None
) -> Estimate:
    """With the block of the Ritz pairs' `residuals`. The caller adds how far it has searched.

    `rounding` is the matrix's.
    """
    # A row's product with G is off by `eps σ₁` times the row's own size in A, not times σ₁ again.
    quotients, top, unit = (
        core.diagonal(dim1=1, dim2=2).real.abs(),
        squares[:, :1],
        rounding or eps(core),
    )
    sizes = row_dots(weights, weights * quotients[:, None]).add_(top, alpha=unit**2)
    noise = sizes.mul_(top).sqrt_().mul_(unit)
    return Estimate(squares, row_norms(residuals), noise, quotients.sum(1, keepdim=True))
