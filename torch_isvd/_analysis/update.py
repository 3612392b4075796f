"""Changing a decomposition when rows or columns come or go, without the matrix it came from."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._linalg.phases import fix_phases
from .._matrices.foreign import factors_from, to_dense, to_torch
from .._op.api import isvd
from .._op.results import SVDResult
from .._support.precision import full_precision
from .pca import PCAResult

Index = Tensor | Sequence[int] | slice | int


def update(
    result: Any,
    *,
    rows: Any = None,
    columns: Any = None,
    rank: int | None = None,
) -> SVDResult:
    """The decomposition after appending `rows (*, r, n)` or `columns (*, m, c)`.

    It is that of `U diag(S) Vh` with the new entries: what the truncation dropped stays lost. Keep
    a few more triplets than you need, or pass the outcome to `isvd` as `init` to polish it.

    Args:
        result: `U, S, Vh` of the matrix so far.
        rows: rows to append. Give either these or `columns`.
        columns: columns to append.
        rank: the new rank; by default the same.

    Example:
        >>> A = torch.randn(60, 4) @ torch.randn(4, 50)
        >>> U, S, Vh = update(isvd(A[:40], 4), rows=A[40:])
        >>> torch.allclose(U * S @ Vh, A, atol=1e-3)
        True
    """
    U, S, Vh = _factors(result)
    if (rows is None) == (columns is None):
        raise ValueError("update takes exactly one of rows and columns")
    name, new, axis = ("rows", rows, -1) if columns is None else ("columns", columns, -2)
    new = to_torch(new, name)
    if not isinstance(new, Tensor):
        raise TypeError(f"{name} must be a tensor or an array, got an operator")
    shape = (*U.shape[:-1], Vh.shape[-1])
    if new.ndim != len(shape) or new.shape[:-2] != shape[:-2] or new.shape[axis] != shape[axis]:
        raise ValueError(f"{name} of shape {tuple(new.shape)} do not fit a matrix of shape {shape}")
    if new.is_complex() and not U.is_complex():
        raise TypeError(f"{name} are {new.dtype}, but the decomposition is real")
    new = new.to_dense()  # It is no larger than the matrix that is decomposed below.
    if columns is not None:
        U, Vh, new = Vh.mH, U.mH, new.mH
    kept = S.shape[-1]
    with full_precision(U.device):
        # The longer matrix is diag(U, I) times this one, and diag(U, I) is orthonormal.
        reduced = torch.cat([S[..., None] * Vh, new.to(U.dtype)], dim=-2)
        W, S, Vh = isvd(reduced, kept if rank is None else rank)
        U = torch.cat([U @ W[..., :kept, :], W[..., kept:, :]], dim=-2)
    return _result(U, S, Vh) if columns is None else _result(Vh.mH, S, U.mH)


def downdate(result: Any, *, rows: Index | None = None, columns: Index | None = None) -> SVDResult:
    """The decomposition after removing the `rows`, the `columns`, or both, at these indices.

    It is exactly that of `U diag(S) Vh` without them. The rank falls if fewer than that are left.

    Example:
        >>> downdate(isvd(torch.randn(60, 50), 4), rows=[0, 7]).U.shape
        torch.Size([58, 4])
    """
    U, S, Vh = _factors(result)
    if rows is None and columns is None:
        raise ValueError("downdate needs rows or columns to remove")
    with full_precision(U.device):
        if rows is not None:
            U, S, Vh = _without("rows", rows, U, S, Vh)
        if columns is not None:
            V, S, Uh = _without("columns", columns, Vh.mH, S, U.mH)
            U, Vh = Uh.mH, V.mH
    return _result(U, S, Vh)


def _without(name: str, index: Index, U: Tensor, S: Tensor, Vh: Tensor) -> tuple[Tensor, ...]:
    keep = torch.ones(U.shape[-2], dtype=torch.bool, device=U.device)
    try:
        keep[list(index) if isinstance(index, Sequence) else index] = False
    except (IndexError, TypeError) as error:
        raise IndexError(f"{name} must index the {len(keep)} {name} there are: {error}") from None
    left = U[..., keep, :] * S[..., None, :]
    U, S, Zh = isvd(left, min(left.shape[-2:]))
    return U, S, Zh @ Vh


def _factors(result: Any) -> tuple[Tensor, Tensor, Tensor]:
    if isinstance(result, PCAResult):
        raise TypeError(
            "result cannot be a PCAResult, since other rows have another mean; to hold the mean "
            "fixed, pass (result.U, result.S, result.Vh) and centred rows"
        )
    U, S, Vh = factors_from("result", result)
    S = to_dense(S, "result's S")
    if U.ndim < 2 or not S.shape == (*U.shape[:-2], U.shape[-1]) == Vh.shape[:-1]:
        shapes = [tuple(part.shape) for part in (U, S, Vh)]
        raise ValueError(f"result must be (U, S, Vh) of matching shapes, got {shapes}")
    return U, S, Vh


def _result(U: Tensor, S: Tensor, Vh: Tensor) -> SVDResult:
    U, Vh = fix_phases(U.mH, Vh)
    return SVDResult(U, S, Vh)
