"""A matrix less its column means, for input that cannot be centred panel by panel."""

import torch
from torch import Tensor

from .base import Source


class Centered(Source):
    """`A - 1 μᵀ`."""

    def __init__(self, inner: Source) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device)
        self.inner, self.batch_shape = inner, inner.batch_shape
        self.in_memory = inner.in_memory
        share = torch.full((1, 1, self.rows), 1 / self.rows, dtype=self.dtype, device=self.device)
        self.mean = inner.left(share)
        self.wants_gradient = inner.wants_gradient

    def left(self, block: Tensor) -> Tensor:
        block = block - block.mean(-1, keepdim=True)
        # What rounding leaves of the block's mean still counts when μ is large.
        return torch.addcmul(
            self.inner.left(block), block.sum(-1, keepdim=True), self.mean, value=-1
        )

    def right(self, block: Tensor) -> Tensor:
        product = self.inner.right(block)
        product = product - product.mean(-1, keepdim=True)
        return product.sub_(product.mean(-1, keepdim=True))  # The first mean's rounding error.

    def leaves(self, U: Tensor, V: Tensor) -> tuple[Tensor, ...]:
        return self.inner.leaves(_centered(U), V)

    def gradients(
        self, U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
    ) -> tuple[Tensor, ...]:
        return self.inner.gradients(_centered(U), V, _centered(left), right)


def _centered(columns: Tensor) -> Tensor:
    return columns - columns.mean(-2, keepdim=True)
