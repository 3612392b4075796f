"""Averaging and projecting the rows of any kind of input, for PCA."""

import torch
from torch import Tensor

from .._linalg.differentiable import matmul
from .._matrices.foreign import densified
from .._matrices.means import Means, dense_means
from .._matrices.operator import Operator
from .._matrices.product import Product
from .._matrices.sparse import SAMPLED_ENTRIES, as_entries
from .._support.checks import broadcasts_to
from .._support.precision import doubled_dtype, working_dtype
from .._support.transforms import traceable_precision


def column_means(X: Tensor | Operator) -> Means:
    """The mean of the rows, in the working dtype, differentiably."""
    dtype = working_dtype(X.dtype)
    if isinstance(X, Product):
        return Means(*(matmul(term, X.C.to(dtype)) for term in dense_means(X.B.to(dtype))))
    if isinstance(X, Operator):
        # A power of two is exact, and one near 1 / √samples keeps a half-precision sum in range.
        *batch, samples, _ = X.shape
        weight = 0.5 ** (samples.bit_length() // 2)
        weights = torch.full((*batch, samples, 1), weight, dtype=X.dtype, device=X.device)
        with traceable_precision(X.device):
            mean = X.rmatmul(weights).to(dtype).mH.resolve_conj() / (weight * samples)
        return Means(mean, torch.zeros_like(mean))
    return dense_means(X) if X.layout == torch.strided else _sparse_means(X, dtype)


def _sparse_means(X: Tensor, dtype: torch.dtype) -> Means:
    *batch, samples, features = X.shape
    (*matrix, rows, columns), values = as_entries(X)
    wide = doubled_dtype(dtype, X.device) or dtype  # A long running sum of like terms drifts.
    where, values = (*matrix, columns), values.to(wide)
    zeros = torch.zeros(*batch, features, dtype=wide, device=X.device)
    stored = torch.zeros_like(zeros, dtype=torch.int64)
    stored.index_put_(where, torch.ones_like(columns), accumulate=True)
    first_row = zeros.index_put(where, values.detach() * (rows == 0), accumulate=True)
    sums = zeros.index_put(where, values - first_row[where], accumulate=True)
    rest = (sums - (samples - stored) * first_row) / samples
    return Means(first_row.to(dtype)[..., None, :], rest.to(dtype)[..., None, :])


def project(rows: Tensor | Operator, means: Means, V: Tensor) -> Tensor:
    """`(rows - means) @ V`. The difference is formed only for dense rows, or a single one."""
    if isinstance(rows, Tensor) and (rows.layout == torch.strided or rows.ndim == 1):
        centered = densified(rows) - means.shift - means.rest
        return matmul(centered, V.to(centered.dtype))
    # Here two large products are subtracted, so they get twice the digits if the device has them.
    dtype = torch.promote_types(rows.dtype, V.dtype)
    wide = doubled_dtype(dtype, V.device) or dtype
    V = V.to(wide)
    offset = matmul(means.shift.to(wide) + means.rest.to(wide), V)
    return (_times(rows, V.resolve_conj()) - offset).to(dtype)


def _times(rows: Tensor | Operator, V: Tensor) -> Tensor:
    if isinstance(rows, Product):
        return matmul(rows.B.to(V.dtype), matmul(rows.C.to(V.dtype), V))
    own, shared = rows.shape[:-2], V.shape[:-2]
    if not broadcasts_to(shared, own):
        raise ValueError(
            f"sparse or operator rows must have the result's batch shape {tuple(shared)}, "
            f"got shape {tuple(rows.shape)}"
        )
    V = V.expand(*own, -1, -1)
    if isinstance(rows, Operator):
        with traceable_precision(V.device):
            if V.is_complex() and not rows.dtype.is_complex:
                return _times(rows, V.real.contiguous()) + 1j * _times(rows, V.imag.contiguous())
            return rows.matmul(V.to(rows.dtype)).to(V.dtype)
    (*matrix, row, column), values = as_entries(rows)
    projected = V.new_zeros(*rows.shape[:-1], V.shape[-1])
    step = max(1, SAMPLED_ENTRIES // max(V.shape[-1], 1))
    for part in (slice(start, start + step) for start in range(0, len(values), step)):
        where = [index[part] for index in matrix]
        terms = values[part, None].to(V.dtype) * V[(*where, column[part])]
        projected.index_put_((*where, row[part]), terms, accumulate=True)
    return projected
