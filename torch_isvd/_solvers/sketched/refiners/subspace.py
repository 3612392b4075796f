"""Subspace iteration on G, shifted by the roots of a Chebyshev polynomial.

It takes more products than Lanczos, but its eigenproblem is only as large as the block. That wins
on batches of small matrices.
"""

import math

import torch
from torch import Tensor

from ...._linalg.blocks import row_dots
from ...._linalg.context import Context
from ...._linalg.orthonormal import ROUGH, orthonormalize
from ...._linalg.products import combine, multiply, subtract
from ...._matrices.base import Scaled
from ...accuracy.goal import Goal
from ...accuracy.stopping import Estimate
from .base import Refiner, StartingBlock, ritz_pairs

_CLEARANCE = 0.6  # The roots stay below this share of the k-th value, which they would else damp.


class Subspace(Refiner):
    """From `start`. Each call of `advance` applies one polynomial."""

    def __init__(self, A: Scaled, start: StartingBlock, goal: Goal, context: Context) -> None:
        super().__init__(A, start, goal, context)
        self._basis = start.block

    def advance(self, steps: int) -> None:
        for count in range(steps):
            if self.steps > 0:
                accuracy = ROUGH if count < steps - 1 else 0.0
                self._basis = orthonormalize(self.best_block(), self.context, accuracy)[0]
            self._image = self.A.times_gram(self._basis)
            quotients = row_dots(self._basis, self._image)
            kept = quotients[:, : self.goal.rank].amin(1, keepdim=True)
            self._cut = torch.minimum(quotients.amin(1, keepdim=True), _CLEARANCE * kept)
            # The large roots come last, when the quotients are at their best.
            self._root = math.sin((count + 0.5) * math.pi / 2 / steps) ** 2
            self.steps += 1

    def estimate(self, count: int) -> Estimate:
        core = multiply(self._image, self._basis.mH)
        squares, weights = ritz_pairs(core, min(count, core.shape[1]), self.goal, self.context)
        self._weights, remainder = weights, subtract(self._image, core, self._basis)
        estimate = self._estimate(core, squares, weights, combine(weights, remainder))
        return estimate._replace(degrees=self.steps - 1, cut=self._cut)

    def ritz_vectors(self) -> Tensor:
        return combine(self._weights[:, : self.goal.rank], self._basis)

    def best_block(self) -> Tensor:
        return torch.addcmul(self._image, self._cut[..., None], self._basis, value=-self._root)
