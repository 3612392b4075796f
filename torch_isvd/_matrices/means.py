"""Column means that stay accurate when they are far larger than the columns' spread.

In float32, the computed mean of a column whose entries are all 1.7e9 can be off by 256, and
subtracting it leaves that error in every row. So the first row is subtracted first, which is exact
for nearby numbers, and then the mean of what remains.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.precision import working_dtype

_PANEL_ENTRIES = 2**18  # A panel's temporaries stay in a CPU's cache.


class Means(NamedTuple):
    """Column means as the sum of two `(*, 1, n)` terms, to be subtracted one after the other."""

    shift: Tensor
    """A row near the means, such as the first."""
    rest: Tensor

    def rounded(self) -> tuple[Tensor, Tensor]:
        """The `(*, n)` sum, and the error of rounding it, which has no derivative."""
        mean = self.shift + self.rest
        return mean[..., 0, :], (self.rest - (mean - self.shift)).detach()[..., 0, :]


def dense_means(A: Tensor) -> Means:
    """The means of a dense `(*, m, n)` tensor in its working dtype, without a copy of it."""
    shift = A[..., :1, :].detach().to(working_dtype(A.dtype))
    sums = [(panel - shift).sum(-2, keepdim=True) for panel in row_panels(A)]
    return Means(shift, (sums[0] if len(sums) == 1 else torch.stack(sums).sum(0)) / A.shape[-2])


def subtract_means(A: Tensor) -> Tensor:
    """A copy of a dense `(*, m, n)` tensor with its column means subtracted, differentiably."""
    shifted = A - A[..., :1, :]
    return shifted - shifted.mean(-2, keepdim=True)


def row_panels(A: Tensor) -> tuple[Tensor, ...]:
    """Groups of A's rows that are small enough to be copied."""
    if torch.compiler.is_compiling():  # A compiler makes no temporaries.
        return (A,)
    entries = _PANEL_ENTRIES if A.is_cpu else 64 * _PANEL_ENTRIES  # Elsewhere, few launches.
    return A.split(max(1, entries * A.shape[-2] // max(A.numel(), 1)), dim=-2)
