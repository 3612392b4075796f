"""The end of a Hermitian matrix's spectrum that is wanted, and its eigenpairs by `eigh`."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from .small import eigh

Which = Literal["largest", "smallest", "magnitude"]


def scores(values: Tensor, which: Which) -> Tensor:
    """λ, -λ or |λ|: whichever is largest for the wanted eigenvalues."""
    if which == "magnitude":
        return values.abs()
    return values if which == "largest" else -values


def extreme_pairs(
    matrix: Tensor,
    count: int,
    which: Which,
    leading: Callable[[Tensor, int], tuple[Tensor, Tensor]] = eigh,
) -> tuple[Tensor, Tensor]:
    """The `count` most extreme eigenvalues of `(b, n, n)` matrices, and the block of their vectors.

    `leading` finds the largest ones.
    """
    if which == "magnitude":
        return most_extreme_first(*leading(matrix, matrix.shape[1]), which, count)
    values, block = leading(matrix if which == "largest" else -matrix, count)
    return scores(values, which), block


def most_extreme_first(
    values: Tensor, block: Tensor, which: Which, count: int | None = None
) -> tuple[Tensor, Tensor]:
    """The first `count` pairs in that order."""
    order = scores(values, which).argsort(dim=1, descending=True, stable=True)[:, :count]
    matrices = torch.arange(len(values), device=values.device)[:, None]
    return values[matrices, order], block[matrices, order]
