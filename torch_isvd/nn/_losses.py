"""Losses built from the spectrum. Each returns one value per matrix."""

from typing import Unpack

from torch import Tensor

from .._matrices.foreign import to_dense
from .._op.api import LENIENT, low_rank
from .._op.arguments import Keywords
from .._op.dispatch import decompose
from .._support.precision import working_dtype


def ky_fan_norm(A: Tensor, rank: int, **options: Unpack[Keywords]) -> Tensor:
    """The sum of the `rank` largest singular values. At rank 1 it is the spectral norm.

    Args:
        A: `(*, m, n)`; anything that `isvd` takes.
        rank: how many values are added up.
        options: those of `isvd`.

    Returns:
        `(*)`; NaN for a matrix that holds NaN or inf.

    Example:
        >>> import torch
        >>> ky_fan_norm(torch.diag(torch.tensor([3.0, 2.0, 1.0])), 2)
        tensor(5.)
    """
    return decompose(A, rank, options, LENIENT).S.sum(-1)


def tail_energy(A: Tensor, rank: int, **options: Unpack[Keywords]) -> Tensor:
    """The sum of the squared singular values beyond the first `rank`.

    It is summed from `A - low_rank(A)`, so it stays accurate when it is tiny beside `‖A‖²`.

    Args:
        A: `(*, m, n)`; dense.
        rank: how many values are left out.
        options: those of `isvd`.

    Returns:
        `(*)`; NaN for a matrix that holds NaN or inf.

    Example:
        >>> import torch
        >>> tail_energy(torch.diag(torch.tensor([3.0, 2.0, 1.0])), 1)
        tensor(5.)
    """
    A = to_dense(A, "A")
    A = A.to(working_dtype(A.dtype))
    rest = low_rank(A, rank, **options) - A
    return (rest.conj() * rest).real.sum((-2, -1))
