"""Refinement by restarted block Golub-Kahan bidiagonalization.

The left basis, on the short side, is kept and fully reorthogonalised. The right basis is only
orthogonalised against its previous block, so two blocks of the long side exist at a time. That is
enough for `B Bᴴ = Qᴴ A Aᴴ Q`, and the right vectors come from a last product with A.
"""

import itertools

import torch
from torch import Tensor

from .._linalg.blocks import combine, eps, magnitude, row_norms, subtract, tiny
from .._linalg.context import Context
from .._linalg.orthonormal import orthonormalize
from .._linalg.small import leading_left, singular_values, svd
from .._matrices.base import Matrix
from .._progress import progress

_TARGET_ERROR = 3e-3  # The estimate can be short by a third on flat spectra; 1 % is promised.
_MAX_STEPS = 100
_MAX_STEPS_TO_TOL = 2000
_BASIS_ACCURACY = 1e-4


class Bidiagonalization:
    """One cycle, from an orthonormal block. `step` applies Aᴴ and then A."""

    def __init__(self, A: Matrix, start: Tensor, depth: int, context: Context, accuracy: float):
        self.A, self.context, self.accuracy = A, context, accuracy
        self.width = self.size = start.shape[1]
        self.capacity = min((depth + 1) * self.width, A.rows)
        self._basis = start.new_empty(A.batch, self.capacity, A.rows)
        self._basis[:, : self.width] = start
        self._core = start.new_zeros(A.batch, self.capacity, self.capacity)
        self._newest = slice(0, self.width)
        self._previous: tuple[Tensor, Tensor] | None = None

    @property
    def is_full(self) -> bool:
        """Whether there is no room for another block."""
        return self.size == self.capacity

    def multiply(self) -> tuple[Tensor, Tensor]:
        """Half a step: `Qᴴ A P` for the newest blocks, and `A P` less its part in Q."""
        newest = self._basis[:, self._newest]
        image = self.A.left(newest)
        if self._previous is not None:
            image = subtract(image, *self._previous)
        against = None if self._previous is None else self._previous[1]
        self._right, factor = self._orthonormalize(image, against)
        self._core[:, self._newest, self._newest] = factor
        return factor, subtract(self.A.right(self._right), factor.mH, newest)

    def extend(self, remainder: Tensor) -> None:
        """The second half: add to the basis what `multiply` found outside it."""
        added = slice(self.size, min(self.size + self.width, self.capacity))
        count, known = added.stop - added.start, self._basis[:, : self.size]
        if count == self.width:
            block, factor = self._orthonormalize(remainder, known)
            coupling = factor.mH
        else:  # What is left of the short side is narrower than a block.
            block, _ = self._orthonormalize(torch.zeros_like(remainder[:, :count]), known)
            coupling = block @ remainder.mH
        self._basis[:, added] = block
        self._core[:, added, self._newest] = coupling
        self._previous = coupling, self._right
        self._newest, self.size = added, added.stop

    def step(self) -> None:
        self.extend(self.multiply()[1])

    def values(self) -> Tensor:
        return singular_values(self._projected())[:, : self.width]

    def ritz(self) -> tuple[Tensor, Tensor, Tensor]:
        """The leading Ritz values, their block, and each vector's share in the newest block."""
        values, weights = leading_left(self._projected(), self.width)
        return values, weights @ self._basis[:, : self.size], row_norms(weights[..., self._newest])

    def _projected(self) -> Tensor:
        return self._core[:, : self.size, : self._newest.start]

    def _orthonormalize(self, block: Tensor, against: Tensor | None) -> tuple[Tensor, Tensor]:
        return orthonormalize(block, self.context, against=against, accuracy=self.accuracy)


def refine_fixed(A: Matrix, basis: Tensor, steps: int, depth: int, context: Context) -> Tensor:
    """Exactly `steps` steps."""
    while steps > 0:
        cycle = Bidiagonalization(A, orthonormalize(basis, context)[0], depth, context, 0.0)
        while steps > 0 and not cycle.is_full:
            cycle.step()
            steps -= 1
        basis = cycle.ritz()[1]
    return basis


def refine_values(
    A: Matrix, basis: Tensor, rank: int, depth: int, context: Context
) -> tuple[Tensor, Tensor, int]:
    """Refine until the values have settled. Returns the basis, who converged, and the steps."""
    history: list[Tensor] = []
    cycle = None
    for steps in progress(itertools.count(1), "refining"):
        if cycle is None:
            basis, _ = orthonormalize(basis, context, accuracy=_BASIS_ACCURACY)
            cycle = Bidiagonalization(A, basis, depth, context, _BASIS_ACCURACY)
        factor, remainder = cycle.multiply()
        if not history:
            history.append(singular_values(factor)[:, :rank])
        cycle.extend(remainder)
        history.append(cycle.values()[:, :rank])
        # Progress dips just after a restart, which would pass for convergence.
        judged = cycle.is_full or cycle.size > 2 * cycle.width
        unsettled = remaining_error(history).amax(-1) > _TARGET_ERROR
        if steps == _MAX_STEPS or (judged and steps > 1 and not A.anywhere(unsettled)):
            break
        if cycle.is_full:
            basis, cycle = cycle.ritz()[1], None
    assert cycle is not None
    return cycle.ritz()[1], ~unsettled, steps


def remaining_error(history: list[Tensor]) -> Tensor:
    """Each value's relative error, if its changes go on shrinking at the rate of the last two."""
    latest = history[-1]
    if len(history) < 3:
        return torch.ones_like(latest)
    noise = 4 * eps(latest) * latest[:, :1] + _BASIS_ACCURACY * latest / 10
    change = ((latest - history[-2]).abs() - noise).clamp_min(0)
    rate = (change / (history[-2] - history[-3]).abs().clamp_min(tiny(latest))).clamp_max(0.95)
    return change * rate / (1 - rate) / latest.clamp_min(tiny(latest))


def refine_residuals(
    A: Matrix, basis: Tensor, rank: int, tol: float, limit: int | None, depth: int, context: Context
) -> tuple[Tensor, int]:
    """Refine until the residuals are within `tol`, stall at rounding level, or `limit` steps."""
    target, limit = 0.8 * tol, limit or _MAX_STEPS_TO_TOL
    steps, best = 0, torch.full((A.batch,), torch.inf, dtype=A.dtype.to_real(), device=A.device)
    for _ in progress(itertools.count(), "refining"):
        basis, _ = orthonormalize(basis, context)
        if steps >= limit:
            break
        cycle = Bidiagonalization(A, basis, depth, context, 0.0)
        factor, remainder = cycle.multiply()
        _, values, turn = svd(factor)
        worst = row_norms(combine(turn[:, :rank], remainder) / magnitude(values, -1)[..., None])
        worst = worst.amax(-1)
        stalled = (worst > 0.9 * best) & (worst < 100 * eps(worst))
        if not A.anywhere((worst > target) & ~stalled):
            break
        best = torch.minimum(best, worst)
        cycle.extend(remainder)
        steps += 1
        while True:
            values, basis, unsettled = cycle.ritz()
            estimate = unsettled[:, :rank] * values[:, -1:] / magnitude(values, -1)
            if steps >= limit or cycle.is_full or not A.anywhere(estimate > target / 2):
                break
            cycle.step()
            steps += 1
    return basis, steps
