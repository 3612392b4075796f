"""A matrix less its column means, for input that is known only by its products."""

import torch
from torch import Tensor

from .._linalg.blocks import eps
from .._linalg.context import Context
from .._support.convergence import warn
from .base import ImplicitMatrix

_PROBES = 4  # Random rows whose products give each column's spread, to within a small factor.
# A product with a column loses as many digits as its mean is larger than its spread. Up to this
# ratio that is two digits, which float32 can spare.
_LARGE_MEAN = 100
_MOST_COPIED = 2**25  # Entries of the columns that are held densely: 128 MB in float32.
_COPIED_AT_ONCE = 2**22
_HARMLESS_ERROR = 1e-3  # Relative to σ₁: a tenth of the accuracy promised for the values.


class Centered(ImplicitMatrix):
    """`A - 1 μᵀ`.

    The means are subtracted inside each product. That cannot work for a column whose mean is far
    larger than its spread, since the product has already rounded the spread away. Such columns are
    read out once, centred exactly and multiplied separately. They have hardly any zeros, so for a
    sparse matrix the copy is no larger than the input.
    """

    def __init__(self, inner: ImplicitMatrix) -> None:
        super().__init__(inner.shape, inner.dtype, inner.device)
        self.inner, self.batch_shape = inner, inner.batch_shape
        self.in_memory = inner.in_memory
        share = torch.full((1, 1, self.rows), 1 / self.rows, dtype=self.dtype, device=self.device)
        probes = Context(0, self.device).gaussian(_PROBES, self.rows, self.dtype)
        probes = _centered(probes.reshape(1, _PROBES, self.rows), -1) / self.rows**0.5
        products = inner.left(torch.cat([share, probes], dim=1))
        self.mean = products[:, :1]
        self.wants_gradient = inner.wants_gradient
        self._index = self._columns_to_copy(products[:, 1:].abs().amax(1))
        self._copied = self._copy_centered() if len(self._index) else None

    def _columns_to_copy(self, spread: Tensor) -> Tensor:
        size = self.mean[:, 0].abs()
        is_large = (size > _LARGE_MEAN * spread).any(0) & (self.rows > 1)
        index = is_large.nonzero()[:, 0]
        limit = max(1, _MOST_COPIED // max(self.batch * self.rows, 1))
        if len(index) > limit:
            index = index[size.amax(0)[index].argsort(descending=True)]
            error = eps(size) * size[:, index[limit:]].norm(dim=1)
            if (error > _HARMLESS_ERROR * spread.amax(1)).any():
                warn(
                    "too many columns have a mean so far above their spread that products with "
                    "them lose it to rounding; pass a dense tensor, use float64, or subtract the "
                    "means first"
                )
        return index[:limit]

    def _copy_centered(self) -> Tensor:
        """The columns at `_index`, centred, as a block."""
        step = max(1, _COPIED_AT_ONCE // max(self.rows, self.columns))
        block = torch.cat([self.inner.take_columns(x) for x in self._index.split(step)], dim=1)
        return _centered(block - block[..., :1], -1)

    def left(self, block: Tensor) -> Tensor:
        block = _centered(block, -1)
        # What rounding leaves of the block's mean still counts when μ is large.
        product = self.inner.left(block).addcmul_(block.sum(-1, keepdim=True), self.mean, value=-1)
        if self._copied is not None:
            product[..., self._index] = block @ self._copied.mH
        return product

    def right(self, block: Tensor) -> Tensor:
        if self._copied is None:
            product = self.inner.right(block)
        else:
            product = self.inner.right(block.index_fill(-1, self._index, 0))
            product = product + block[..., self._index] @ self._copied
        for _ in range(2):  # The second takes out the first mean's rounding error.
            product.sub_(product.mean(-1, keepdim=True))
        return product

    def leaves(self, U: Tensor, V: Tensor) -> tuple[Tensor, ...]:
        return self.inner.leaves(_centered(U, -2), V)

    def gradients(
        self, U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
    ) -> tuple[Tensor, ...]:
        return self.inner.gradients(_centered(U, -2), V, _centered(left, -2), right)


def _centered(tensor: Tensor, dim: int) -> Tensor:
    return tensor - tensor.mean(dim, keepdim=True)
