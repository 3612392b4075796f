"""Changing a decomposition when rows or columns come or go, without the matrix it came from."""

from collections.abc import Sequence
from typing import Any, cast, overload

import torch
from torch import Tensor

from .._linalg.differentiable import matmul
from .._linalg.phases import fix_phases
from .._matrices.foreign import densified, factors_from, to_dense, to_torch
from .._matrices.means import Means, dense_means
from .._op.api import isvd
from .._op.results import SVDResult
from .._support.checks import check_flag
from .._support.transforms import values_are_readable
from .pca import PCAResult, make_result, means_of, total_norm

Index = Tensor | Sequence[int] | slice | int


@overload
def update(  # type: ignore[overload-overlap]
    result: PCAResult, *, rows: Any, rank: int | None = None, keep_scores: bool = True
) -> PCAResult: ...
@overload
def update(
    result: Any, *, rows: Any = None, columns: Any = None, rank: int | None = None
) -> SVDResult: ...
def update(
    result: Any,
    *,
    rows: Any = None,
    columns: Any = None,
    rank: int | None = None,
    keep_scores: bool = True,
) -> SVDResult | PCAResult:
    """The decomposition, or the PCA, after appending rows or columns.

    It is that of `U diag(S) Vh` with the new entries: what the truncation dropped stays lost. Keep
    a few more triplets than you need, or pass the outcome to `isvd` as `init` to polish it. The
    mean and the total variance of a PCA stay exact.

    Args:
        result: `U, S, Vh` of the `(*, m, n)` matrix so far, or its `PCAResult`.
        rows: `(*, r, n)` rows to append. Give either these or `columns`.
        columns: `(*, m, c)` columns to append. A `PCAResult` takes only rows.
        rank: the new rank; by default the same.
        keep_scores: for a `PCAResult`. If false, the new one has no `U`, so its size and the cost
            of the next update do not grow with the rows.

    Returns:
        The `SVDResult` of the larger matrix or, given a `PCAResult`, the `PCAResult` of all rows.

    Example:
        >>> A = torch.randn(60, 4) @ torch.randn(4, 50)
        >>> U, S, Vh = update(isvd(A[:40], 4), rows=A[40:])
        >>> torch.allclose(U * S @ Vh, A, atol=1e-3)
        True
        >>> update(pca(A[:40], 4), rows=A[40:], keep_scores=False).samples
        60
    """
    check_flag("keep_scores", keep_scores)
    if (rows is None) == (columns is None):
        raise ValueError("update takes exactly one of rows and columns")
    if isinstance(result, PCAResult):
        if rows is None:
            raise ValueError("a PCAResult can be updated with rows only, which are new samples")
        return _update_pca(result, rows, rank, keep_scores)
    if not keep_scores:
        raise ValueError("keep_scores=False is for a PCAResult; start from pca(X, center=False)")
    U, S, Vh = _factors(result)
    if columns is None:
        new = _new_entries("rows", rows, U.shape[-2], Vh)
    else:
        U, Vh, new = Vh.mH, U.mH, _new_entries("columns", columns, U.shape[-2], Vh).mH
    old_part, new_part, S, Vh = _append(S, Vh, new, rank)
    U = torch.cat([matmul(U, old_part), new_part], dim=-2)
    return _result(U, S, Vh) if columns is None else _result(Vh.mH, S, U.mH)


def _append(S: Tensor, Vh: Tensor, rows: Tensor, rank: int | None) -> tuple[Tensor, ...]:
    """`W₁, W₂, S, Vh`, where the longer matrix has the left vectors `U W₁` on top of `W₂`."""
    kept = S.shape[-1]
    # The longer matrix is diag(U, I) times this one, and diag(U, I) is orthonormal.
    reduced = torch.cat([S[..., None] * Vh, rows], dim=-2)
    W, S, Vh = isvd(reduced, kept if rank is None else rank)
    return W[..., :kept, :], W[..., kept:, :], S, Vh


def _update_pca(result: PCAResult, rows: Any, rank: int | None, keep_scores: bool) -> PCAResult:
    """Let the m old and r new rows have means that differ by d, and let n = m + r.

    About the joint mean, their scatter is the sum of their own two scatters and `(m r / n) dᴴ d`.
    Adding `√(m / n) d` to each centred new row supplies that last term.
    """
    if keep_scores and result.U is None:
        raise ValueError("this PCAResult has no U to extend; pass keep_scores=False again")
    old, means, norm = result.samples, None, result.frobenius_norm
    rows = _new_entries("rows", rows, old, result.Vh)
    new = rows.shape[-2]
    if _is_centered(result):
        means = means_of(result)
    is_shifted = means is not None and new > 0
    if means is not None and is_shifted:
        own = dense_means(rows)
        change = (own.shift - means.shift) + (own.rest - means.rest)
        rows = (rows - own.shift - own.rest) + (old / (old + new)) ** 0.5 * change
        means = Means(means.shift, means.rest + new / (old + new) * change)
    old_part, new_part, S, Vh = _append(result.S, result.Vh, rows, rank)
    if norm is not None:
        added = cast(Tensor, total_norm(rows, S))
        norm = total_norm(torch.stack([norm, added], dim=-1)[..., None], S)
    if not keep_scores or result.U is None:
        _, Vh = fix_phases(Vh, Vh)  # With no U to decide the signs, Vh does.
        return make_result(None, S, Vh, means, norm, old + new)
    top = matmul(result.U, old_part)
    if is_shifted:
        # The part of the scores that came from d belongs to old and new rows alike. A rotation in
        # the plane of the two groups' constant vectors shares it out, and keeps U orthonormal.
        cosine, sine = (old / (old + new)) ** 0.5, (new / (old + new)) ** 0.5
        ratio = (new / old) ** 0.5
        old_mean, new_mean = top.mean(-2, keepdim=True), new_part.mean(-2, keepdim=True)
        top = top + ((cosine - 1) * old_mean - sine * ratio * new_mean)
        new_part = new_part + ((cosine - 1) * new_mean + sine / ratio * old_mean)
    U, S, Vh = _result(torch.cat([top, new_part], dim=-2), S, Vh)
    return make_result(U, S, Vh, means, norm, old + new)


def _is_centered(result: PCAResult) -> bool:
    if result.mean_remainder is not None:
        return True
    # Releases up to 0.2.0 saved no remainder, so only the mean itself can tell.
    return values_are_readable(result.mean.device) and bool(result.mean.any())


def _new_entries(name: str, entries: Any, height: int, Vh: Tensor) -> Tensor:
    """The `rows` or `columns` for a matrix of this height, checked, dense, and in Vh's dtype."""
    new, axis = to_torch(entries, name), -1 if name == "rows" else -2
    if not isinstance(new, Tensor):
        raise TypeError(f"{name} must be a tensor or an array, got an operator")
    shape = (*Vh.shape[:-2], height, Vh.shape[-1])
    if new.ndim != len(shape) or new.shape[:-2] != shape[:-2] or new.shape[axis] != shape[axis]:
        raise ValueError(f"{name} of shape {tuple(new.shape)} do not fit a matrix of shape {shape}")
    if new.is_complex() and not Vh.is_complex():
        raise TypeError(f"{name} are {new.dtype}, but the decomposition is real")
    return densified(new).to(Vh.dtype)  # It is no larger than the matrix that `_append` decomposes.


def downdate(result: Any, *, rows: Index | None = None, columns: Index | None = None) -> SVDResult:
    """The decomposition after removing rows, columns, or both.

    It is exactly that of `U diag(S) Vh` without them.

    Args:
        result: `U, S, Vh` of the `(*, m, n)` matrix so far.
        rows: the rows to remove: an index, a sequence or tensor of them, a slice or a mask.
        columns: the same for the columns.

    Returns:
        The `SVDResult` of the smaller matrix. The rank falls if fewer rows or columns are left.

    Example:
        >>> downdate(isvd(torch.randn(60, 50), 4), rows=[0, 7]).U.shape
        torch.Size([58, 4])
    """
    U, S, Vh = _factors(result)
    if rows is None and columns is None:
        raise ValueError("downdate needs rows or columns to remove")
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
    return U, S, matmul(Zh, Vh)


def _factors(result: Any) -> tuple[Tensor, Tensor, Tensor]:
    if isinstance(result, PCAResult):
        raise TypeError(
            "downdate cannot take a PCAResult, since the remaining rows have another mean; to "
            "hold the mean fixed, pass (result.U, result.S, result.Vh)"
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
