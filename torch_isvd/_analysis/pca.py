"""Principal component analysis."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._linalg.blocks import magnitude
from .._matrices.foreign import to_dense, to_torch
from .._matrices.norms import squared_norm
from .._matrices.operator import Operator
from .._matrices.sparse import SAMPLED_ENTRIES, as_entries
from .._op.api import STRICT, triplets
from .._op.arguments import Keywords
from .._op.dispatch import is_dense, is_dtensor
from .._support.precision import doubled_dtype


@dataclass(frozen=True)
class PCAResult:
    """The truncated SVD of `X - mean`, for X of shape `(*, samples, features)`.

    Attributes:
        U: `(*, samples, rank)`; `U * S` are the samples' coordinates.
        S: `(*, rank)`.
        Vh: `(*, rank, features)`; its rows are the principal directions.
        mean: `(*, features)`; zero if `center=False`.
        explained_variance: `(*, rank)`; `S² / (samples - 1)`.
        frobenius_norm: `(*)`; that of `X - mean`. `None` if X was an operator.
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    mean: Tensor
    explained_variance: Tensor
    frobenius_norm: Tensor | None = None

    @property
    def explained_variance_ratio(self) -> Tensor:
        """`(*, rank)`; each component's share of the total variance, or zero if there is none."""
        if self.frobenius_norm is None:
            raise ValueError(
                "explained_variance_ratio needs the total variance, which an operator does not "
                "give and release 0.1.0 did not save; divide explained_variance by it yourself"
            )
        norm = self.frobenius_norm[..., None]
        return (self.S / torch.where(norm == 0, 1, norm)).square()

    def transform(self, rows: Any) -> Tensor:
        """The `(*, count, rank)` coordinates of new `(*, count, features)` rows, sparse too."""
        rows, V = to_torch(rows, "rows"), self.Vh.mH
        if len(rows.shape) == 0 or rows.shape[-1] != V.shape[-2]:
            raise ValueError(
                f"rows must have {V.shape[-2]} features in the last dimension, "
                f"got shape {tuple(rows.shape)}"
            )
        mean = self.mean[..., None, :]
        if isinstance(rows, Operator) or not is_dense(rows):
            return _project(rows, V) - mean @ V
        centered = rows - mean
        coordinates = centered @ V.to(centered.dtype)
        return coordinates.squeeze(-2) if rows.ndim == 1 else coordinates

    def inverse_transform(self, scores: Any) -> Tensor:
        """The `(*, count, features)` rows that have these `(*, count, rank)` coordinates."""
        scores = to_dense(scores, "scores")
        if scores.ndim == 0 or scores.shape[-1] != self.Vh.shape[-2]:
            raise ValueError(
                f"scores must have {self.Vh.shape[-2]} components in the last dimension, "
                f"got shape {tuple(scores.shape)}"
            )
        dtype = torch.promote_types(scores.dtype, self.Vh.dtype)
        rows = scores.to(dtype) @ self.Vh.to(dtype)
        return rows + (self.mean if scores.ndim == 1 else self.mean[..., None, :])


torch.export.register_dataclass(PCAResult, serialized_type_name="torch_isvd.PCAResult")


def pca(X: Any, rank: int, *, center: bool = True, **options: Unpack[Keywords]) -> PCAResult:
    """The `rank` leading principal components of the rows of `X`, differentiably.

    X is anything that `isvd` takes but a DTensor, and `options` are those of `isvd`. The centred
    matrix is never formed, so sparse input stays sparse.

    Example:
        >>> X = 100 + torch.randn(500, 20) * torch.linspace(3, 1, 20)
        >>> result = pca(X, 2)
        >>> result.transform(X[:7]).shape
        torch.Size([7, 2])
    """
    if not isinstance(center, bool):
        raise TypeError(f"center must be True or False, got {center!r}")
    X = to_torch(X, "X")
    if is_dtensor(X):
        raise TypeError("pca does not take a DTensor; centre it and call isvd")
    if center and len(X.shape) >= 2 and X.shape[-2] == 0:
        raise ValueError(f"X must have at least one row to be centred, got shape {tuple(X.shape)}")
    U, S, Vh = triplets(X, rank, options, STRICT._replace(center=center))
    samples = X.shape[-2]
    if not center:
        mean = U.new_zeros(*X.shape[:-2], X.shape[-1])
    elif isinstance(X, Tensor) and is_dense(X):
        mean = X.mean(-2, dtype=U.dtype)
    else:
        mean = _column_means(X, U.dtype)
    norm = _frobenius_norm(X, S, mean if center else None)
    return PCAResult(U, S, Vh, mean, S**2 / max(samples - 1, 1), norm)


def _frobenius_norm(X: Tensor | Operator, S: Tensor, mean: Tensor | None) -> Tensor | None:
    unit = magnitude(torch.nn.functional.pad(S.detach(), (0, 1)), -1)[..., 0]  # 1 at rank 0.
    squares = squared_norm(X, unit, mean)
    if squares is None:
        return None
    zero = squares == 0  # Where the root has no derivative.
    return torch.where(zero, 0, unit * torch.where(zero, 1, squares).sqrt())


def _column_means(X: Tensor | Operator, dtype: torch.dtype) -> Tensor:
    *batch, samples, features = X.shape
    if isinstance(X, Operator):
        ones = torch.ones(*batch, samples, 1, dtype=X.dtype, device=X.device)
        return X.rmatmul(ones)[..., 0].to(dtype).conj().resolve_conj() / samples
    (*matrix, _, columns), values = as_entries(X)
    wide = doubled_dtype(dtype, X.device) or dtype  # A long running sum of like terms drifts.
    sums = torch.zeros(*batch, features, dtype=wide, device=X.device)
    sums = sums.index_put((*matrix, columns), values.to(wide), accumulate=True)
    return (sums / samples).to(dtype)


def _project(rows: Tensor | Operator, V: Tensor) -> Tensor:
    V = V.expand(*rows.shape[:-2], -1, -1).resolve_conj()
    if isinstance(rows, Operator):
        return rows.matmul(V.to(rows.dtype)).to(V.dtype)
    (*matrix, row, column), values = as_entries(rows)
    projected = V.new_zeros(*rows.shape[:-1], V.shape[-1])
    step = max(1, SAMPLED_ENTRIES // max(V.shape[-1], 1))
    for part in (slice(start, start + step) for start in range(0, len(values), step)):
        where = [index[part] for index in matrix]
        terms = values[part, None].to(V.dtype) * V[(*where, column[part])]
        projected.index_put_((*where, row[part]), terms, accumulate=True)
    return projected
