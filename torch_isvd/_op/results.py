"""What the entry points return."""

import dataclasses
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.torch_private import register_namedtuple


class SVDResult(NamedTuple):
    """The leading singular triplets of each matrix.

    Attributes:
        U: `(*, m, rank)`, with orthonormal columns.
        S: `(*, rank)`, in descending order.
        Vh: `(*, rank, n)`, with orthonormal rows.

    Example:
        >>> U, S, Vh = isvd(torch.diag(torch.tensor([6.0, 2.0])), 1)
        >>> S
        tensor([6.])
    """

    U: Tensor
    S: Tensor
    Vh: Tensor


class EighResult(NamedTuple):
    """What `ieigh` returns.

    Attributes:
        eigenvalues: `(*, rank)`, real, with the most extreme first.
        eigenvectors: `(*, n, rank)`, with orthonormal columns.

    Example:
        >>> values, vectors = ieigh(torch.eye(5), 2)
        >>> vectors.shape
        torch.Size([5, 2])
    """

    eigenvalues: Tensor
    eigenvectors: Tensor


@dataclasses.dataclass(frozen=True)
class Info:
    """How each matrix of the batch fared. Every field has the batch's shape, unless noted.

    Attributes:
        finite: false if the matrix held NaN or inf, in which case its factors are NaN.
        converged: whether the values are within an estimated 1 %, and `tol` was met if given.
            Where a derivative may be taken, it also covers the vectors that it depends on.
        direct: whether the matrix was factored directly, with no sketch.
        integration_steps: the integrator's steps.
        refinement_steps: the products with `A Aᴴ` after integration.
        residuals: `(*, rank)`; `max(‖A v - σ u‖, ‖Aᴴ u - σ v‖) / σ₁` for each triplet.

    Example:
        >>> isvd_ex(torch.randn(5, 20, 30), 3).info.residuals.shape
        torch.Size([5, 3])
    """

    finite: Tensor
    converged: Tensor
    direct: Tensor
    integration_steps: Tensor
    refinement_steps: Tensor
    residuals: Tensor


class SVDResultEx(NamedTuple):
    """`SVDResult` with an `Info`.

    Attributes:
        U: `(*, m, rank)`.
        S: `(*, rank)`.
        Vh: `(*, rank, n)`.
        info: how each matrix fared.

    Example:
        >>> isvd_ex(torch.ones(4, 9), 1).info.converged
        tensor(True)
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    info: Info


def _also_from_one_iterable(result: Any) -> None:
    """Let `result(fields)` work, as it does for a tuple. Optimisers rebuild their state so."""
    from_fields = result.__new__

    @functools.wraps(from_fields)
    def new(cls: Any, *fields: Any, **named: Any) -> Any:
        return from_fields(cls, *(fields[0] if len(fields) == 1 and not named else fields), **named)

    result.__new__ = staticmethod(new)


_also_from_one_iterable(SVDResult)
_also_from_one_iterable(SVDResultEx)
_also_from_one_iterable(EighResult)
torch.export.register_dataclass(Info, serialized_type_name="torch_isvd.Info")
register_namedtuple(EighResult, "torch_isvd.EighResult")
register_namedtuple(SVDResult, "torch_isvd.SVDResult")
register_namedtuple(SVDResultEx, "torch_isvd.SVDResultEx")
