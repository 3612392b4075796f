"""Principal component analysis."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._linalg.blocks import magnitude
from .._linalg.differentiable import matmul
from .._linalg.tolerances import zero_level
from .._matrices.foreign import to_dense, to_torch
from .._matrices.means import Means
from .._matrices.norms import squared_norm
from .._matrices.operator import Operator
from .._matrices.product import Product
from .._op.api import STRICT, triplets
from .._op.arguments import Keywords, check_call
from .._op.dispatch import is_dtensor
from .._spectral.truncate import centered_by_energy, require_readable_values
from .._support.checks import check_count, check_flag, check_number
from .rows import column_means, project


@dataclass(frozen=True)
class PCAResult:
    """The truncated SVD of `X - mean`, for X of shape `(*, samples, features)`.

    Attributes:
        U: `(*, samples, rank)`; `U * S` are the samples' scores. `None` after an `update` with
            `keep_scores=False`.
        S: `(*, rank)`.
        Vh: `(*, rank, features)`; its rows are the principal directions.
        mean: `(*, features)`; zero if `center=False`.
        explained_variance: `(*, rank)`; `S² / (samples - 1)`.
        frobenius_norm: `(*)`; that of `X - mean`. `None` if X was an operator.
        mean_remainder: `(*, features)`; what rounding left out of `mean`, which matters when the
            mean is far larger than the spread. `None` if `center=False`.
        row_count: the number of samples if there is no `U` to show it. Read `samples` instead.

    Example:
        >>> result = pca(torch.tensor([[1.0, 5.0], [3.0, 5.0], [5.0, 5.0]]), 1)
        >>> result.mean, result.explained_variance.round(), result.samples
        (tensor([3., 5.]), tensor([4.]), 3)
    """

    U: Tensor | None
    S: Tensor
    Vh: Tensor
    mean: Tensor
    explained_variance: Tensor
    frobenius_norm: Tensor | None = None
    mean_remainder: Tensor | None = None
    row_count: int | None = None

    @property
    def samples(self) -> int:
        """How many rows the result describes."""
        return (self.row_count or 0) if self.U is None else self.U.shape[-2]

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

    def transform(self, rows: Any, whiten: bool = False) -> Tensor:
        """The scores of new rows: their coordinates along the principal directions.

        Args:
            rows: `(*, count, features)` or `(features,)`; anything that `pca` takes.
            whiten: scale each score to unit variance over the fitted rows. A component whose
                variance is zero to rounding gets scores of zero.

        Returns:
            `(*, count, rank)`.
        """
        rows, V = to_torch(rows, "rows"), self.Vh.mH
        if len(rows.shape) == 0 or rows.shape[-1] != V.shape[-2]:
            raise ValueError(
                f"rows must have {V.shape[-2]} features in the last dimension, "
                f"got shape {tuple(rows.shape)}"
            )
        scores = project(rows, means_of(self), V)
        if check_flag("whiten", whiten):
            has_variance = (zero_level(self.S) < self.S)[..., None, :]
            scores = scores / torch.where(has_variance, self._deviations(), torch.inf)
        return scores.squeeze(-2) if len(rows.shape) == 1 else scores

    def inverse_transform(self, scores: Any, whiten: bool = False) -> Tensor:
        """The rows that have these scores.

        Args:
            scores: `(*, count, rank)` or `(rank,)`.
            whiten: whether the scores come from `transform(rows, whiten=True)`.

        Returns:
            `(*, count, features)`.
        """
        scores = to_dense(scores, "scores")
        if scores.ndim == 0 or scores.shape[-1] != self.Vh.shape[-2]:
            raise ValueError(
                f"scores must have {self.Vh.shape[-2]} components in the last dimension, "
                f"got shape {tuple(scores.shape)}"
            )
        dtype = torch.promote_types(scores.dtype, self.Vh.dtype)
        block = (scores[None] if scores.ndim == 1 else scores).to(dtype)
        block = block * self._deviations() if check_flag("whiten", whiten) else block
        rows = matmul(block, self.Vh.to(dtype)) + self.mean[..., None, :]
        return rows.squeeze(-2) if scores.ndim == 1 else rows

    def _deviations(self) -> Tensor:
        """`(*, 1, rank)`; the root of `explained_variance`, which itself may have overflowed."""
        return self.S[..., None, :] / max(self.samples - 1, 1) ** 0.5


torch.export.register_dataclass(PCAResult, serialized_type_name="torch_isvd.PCAResult")


def pca(
    X: Any,
    rank: int | None = None,
    *,
    energy: float | None = None,
    center: bool = True,
    **options: Unpack[Keywords],
) -> PCAResult:
    """The leading principal components of the rows of `X`, differentiably.

    The centred matrix is never formed, so sparse input stays sparse.

    Args:
        X: `(*, samples, features)`; anything that `isvd` takes but a DTensor.
        rank: how many components. With `energy`, it is the most that are kept.
        energy: keep the fewest components that hold this share of the variance; in a batch, as
            many as any matrix needs. Ties stay together, and the limits are those of `truncate`.
        center: whether to subtract the column means.
        options: those of `isvd`.

    Returns:
        A `PCAResult`, with `U (*, samples, rank)`, `S (*, rank)`, `Vh (*, rank, features)` and
        `mean (*, features)`.

    Example:
        >>> X = 100 + torch.randn(500, 4) * torch.tensor([4.0, 3.0, 0.1, 0.1])
        >>> result = pca(X, energy=0.95)
        >>> result.transform(X[:7], whiten=True).shape
        torch.Size([7, 2])
    """
    check_flag("center", center)
    X = to_torch(X, "X")
    if is_dtensor(X):
        raise TypeError("pca does not take a DTensor; centre it and call isvd")
    if center and len(X.shape) >= 2 and X.shape[-2] == 0:
        raise ValueError(f"X must have at least one row to be centred, got shape {tuple(X.shape)}")
    if energy is not None:
        # The shapes depend on the values, so no graph can hold this call.
        call = torch.compiler.disable(_by_energy) if torch.compiler.is_compiling() else _by_energy
        return call(X, rank, energy, center, options)
    if rank is None:
        raise TypeError("pca needs a rank, or energy=... to choose one by share of the variance")
    U, S, Vh = triplets(X, rank, options, STRICT._replace(center=center))
    return _describe(X, U, S, Vh, column_means(X) if center else None)


def _by_energy(
    X: Tensor | Operator, limit: int | None, energy: float, center: bool, options: Keywords
) -> PCAResult:
    check_call(X, 0, options)
    energy = check_number("energy", energy, at_most=1.0)
    limit = None if limit is None else check_count("rank", limit)
    require_readable_values("pca with energy", X.device)
    if not isinstance(X, (Tensor, Product)):
        raise ValueError(
            "energy is a share of the total variance, which an operator's products do not give; "
            "pass a rank instead"
        )
    means = column_means(X) if center else None
    return _describe(X, *centered_by_energy(X, means, energy, limit, options), means)


def _describe(
    X: Tensor | Operator, U: Tensor, S: Tensor, Vh: Tensor, means: Means | None
) -> PCAResult:
    return make_result(U, S, Vh, means, total_norm(X, S, means), X.shape[-2])


def make_result(
    U: Tensor | None, S: Tensor, Vh: Tensor, means: Means | None, norm: Tensor | None, samples: int
) -> PCAResult:
    """The result for this many rows. `means` is `None` if they were not centred."""
    if means is None:
        mean, remainder = Vh.new_zeros(*Vh.shape[:-2], Vh.shape[-1]), None
    else:
        mean, remainder = means.rounded()
    variance = S**2 / max(samples - 1, 1)
    return PCAResult(U, S, Vh, mean, variance, norm, remainder, samples if U is None else None)


def means_of(result: PCAResult) -> Means:
    """The result's mean, with the digits that rounding left out of it."""
    rest = torch.zeros_like(result.mean) if result.mean_remainder is None else result.mean_remainder
    return Means(result.mean[..., None, :], rest[..., None, :])


def total_norm(X: Tensor | Operator, S: Tensor, means: Means | None = None) -> Tensor | None:
    """`‖X - means‖`, with a finite derivative at zero. The values S give the scale to work at."""
    unit = magnitude(torch.nn.functional.pad(S.detach(), (0, 1)), -1)[..., 0]  # 1 at rank 0.
    squares = squared_norm(X, unit, means)
    if squares is None:
        return None
    zero = squares == 0  # Where the root has no derivative.
    return torch.where(zero, 0, unit * torch.where(zero, 1, squares).sqrt())
