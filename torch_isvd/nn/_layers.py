"""The op as modules. A non-finite matrix gives NaN and no error, so loss scaling keeps working."""

from typing import Unpack

from torch import Tensor, nn

from .._op.api import LENIENT, low_rank, triplets
from .._op.arguments import Keywords, check_options
from .._op.results import SVDResult


class RankModule(nn.Module):
    """A module that holds a rank and options of `isvd`, checked when it is built."""

    def __init__(self, rank: int, **options: Unpack[Keywords]) -> None:
        super().__init__()
        check_options(rank, options)
        self.rank, self.options = rank, options

    def extra_repr(self) -> str:
        shown = {"rank": self.rank, **self.options}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if name != "init")


class ISVD(RankModule):
    """`isvd` of the last two dimensions.

    It maps `(*, m, n)` to the `SVDResult` of `U (*, m, rank)`, `S (*, rank)` and `Vh (*, rank, n)`.

    Args:
        rank: how many triplets.
        options: those of `isvd`.

    Example:
        >>> import torch
        >>> U, S, Vh = ISVD(3)(torch.randn(8, 20, 30))
        >>> S.shape
        torch.Size([8, 3])
    """

    def forward(self, A: Tensor) -> SVDResult:
        return triplets(A, self.rank, self.options, LENIENT)


class LowRankProjection(RankModule):
    """`low_rank` of the last two dimensions. It maps `(*, m, n)` to `(*, m, n)`.

    On a plain `(batch, features)` input the batch is the matrix, so samples affect each other.

    Args:
        rank: the rank of each result.
        options: those of `isvd`.

    Example:
        >>> import torch
        >>> torch.linalg.matrix_rank(LowRankProjection(3)(torch.randn(2, 20, 30)))
        tensor([3, 3])
    """

    def forward(self, A: Tensor) -> Tensor:
        return low_rank(A, self.rank, **self.options)
