"""The mean projector `P̄ = Σ Qᵢ Qᵢᴴ / N`, in whichever form is cheapest to apply."""

import torch
from torch import Tensor

from .._linalg.blocks import row_dots
from .._linalg.products import combine, gram, multiply, subtract


class MeanProjector:
    """P̄ as the stacked bases or, when `steps` products repay forming it, as an m x m matrix."""

    def __init__(self, bases: Tensor, steps: int) -> None:
        _, self.count, width, length = bases.shape
        self.stack = bases.flatten(1, 2)
        worth_forming = length <= self.count * width and length <= 2 * steps * width
        self._formed = gram(self.stack.mH) / self.count if worth_forming else None

    def apply(self, block: Tensor) -> Tensor:
        if self._formed is not None:
            return multiply(block, self._formed)
        return combine(multiply(block, self.stack.mH) / self.count, self.stack)

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return multiply(first, second.mH)

    def tangent(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's lifting map, averaged: `X = (I - Q Qᴴ) P̄ Q`. Also `Qᴴ P̄ Q`."""
        image = self.apply(point)
        overlap = self.inner(image, point)
        return subtract(image, overlap, point), overlap


class SpanProjector(MeanProjector):
    """P̄ on combinations of the stacked bases, where a step costs nothing in m.

    A point `c @ stack` is held as `[c, c Γ]`, with Γ the stack's Gram matrix. Γ is singular
    whenever the sketches agree, so it is only ever multiplied by.
    """

    def __init__(self, bases: Tensor) -> None:
        super().__init__(bases, steps=0)
        self._width = bases.shape[2]
        self._gram = gram(self.stack)

    @staticmethod
    def pays(bases: Tensor, steps: int) -> bool:
        """Whether `steps` steps repay Γ, which costs about as much as `N / 4` steps in m."""
        _, count, width, length = bases.shape
        return 2 * count * width < length and count < 4 * (steps - 1)

    def apply(self, block: Tensor) -> Tensor:
        return self._point(block.chunk(2, dim=-1)[1] / self.count)

    def inner(self, first: Tensor, second: Tensor) -> Tensor:
        return first.chunk(2, dim=-1)[1] @ second.chunk(2, dim=-1)[0].mH

    def basis_point(self, index: Tensor) -> Tensor:
        """The point that is each matrix's basis number `index`."""
        rows = index[:, None] * self._width + torch.arange(self._width, device=index.device)
        weights = self._gram.new_zeros(len(index), self._width, self._gram.shape[-1])
        return self._point(weights.scatter_(-1, rows[..., None], 1))

    def to_block(self, point: Tensor) -> Tensor:
        return point.chunk(2, dim=-1)[0] @ self.stack

    def _point(self, weights: Tensor) -> Tensor:
        return torch.cat([weights, weights @ self._gram], dim=-1)


def most_central(bases: Tensor) -> Tensor:
    """The index of the basis closest to the others: the largest `tr(Qᵢᴴ P̄ Qᵢ)`."""
    batch, count = bases.shape[:2]
    projector = MeanProjector(bases, steps=count)
    closeness = row_dots(projector.stack, projector.apply(projector.stack))
    return closeness.view(batch, count, -1).sum(-1).argmax(-1)
