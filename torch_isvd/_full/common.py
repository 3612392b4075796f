"""What the full SVD and the full eigendecomposition share."""

import torch
from torch import Tensor

from .._linalg.tolerances import zero_share

# Besides the rounding error of the largest value, two equal values come out about this many
# times that share of their own size apart.
_OWN_ROUNDING = 4


def gaps(values: Tensor) -> Tensor:
    """`(*, k, k)` differences `valuesⱼ - valuesᵢ`, infinite where they are only rounding error.

    Dividing by them drops the terms between tied values, whose vectors have no derivative.
    """
    sizes, differences = values.abs(), values[..., None, :] - values[..., :, None]
    level = zero_share(values) * sizes.amax(-1, keepdim=True).add(sizes, alpha=_OWN_ROUNDING)
    level = level.clamp_min(torch.finfo(values.dtype).tiny)
    is_tied = differences.abs() <= torch.maximum(level[..., None, :], level[..., :, None])
    return differences.masked_fill(is_tied, torch.inf)


def divisor(numbers: Tensor, largest: Tensor) -> Tensor:
    """`numbers`, infinite where they are only the rounding error of the `largest` value."""
    level = (zero_share(largest) * largest).clamp_min(torch.finfo(largest.dtype).tiny)
    return numbers.masked_fill(numbers <= level, torch.inf)


def by_columns(matrices: Tensor, batch: torch.Size) -> Tensor:
    """A flat batch of matrices in this batch shape, and column-major, as PyTorch returns them."""
    transposed = matrices.mT.contiguous().resolve_conj()
    return transposed.view(*batch, *transposed.shape[1:]).mT


def empty_by_columns(like: Tensor, rows: int | torch.SymInt, columns: int | torch.SymInt) -> Tensor:
    """A tensor with the layout of `by_columns`, for an op's fake implementation."""
    shape = (*like.shape[:-2], rows, columns)
    order = (*range(len(shape) - 2), len(shape) - 1, len(shape) - 2)
    return torch.empty_permuted(shape, order, dtype=like.dtype, device=like.device)
