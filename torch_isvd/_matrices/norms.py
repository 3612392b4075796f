"""Frobenius norms, which say how much of a matrix its leading triplets leave out."""

import torch
from torch import Tensor

from .._linalg.blocks import eps, tiny
from .._support.precision import doubled_dtype, working_dtype
from .means import Means, row_panels
from .operator import Operator
from .product import Product, Reduced
from .sparse import as_entries

_SHORT_ROW = 512  # `vector_norm` is quick, but on a longer row its running sum would drift.


def squared_norm(A: Tensor | Operator, unit: Tensor, means: Means | None = None) -> Tensor | None:
    """`‖A - means‖² / unit²` for each matrix, differentiably. An `Operator` has none to give.

    `unit`, of the batch's shape, is near σ₁ and keeps the squares in range.
    """
    if isinstance(A, Product):
        return _dense(Reduced(A, 0, center=means is not None).small, unit, None)
    if isinstance(A, Operator):
        return None
    return (_dense if A.layout == torch.strided else _sparse)(A, unit, means)


def frobenius_norm(A: Tensor, means: Means | None = None) -> Tensor:
    """`‖A - means‖` for each matrix, at any scale. It reads values, and has no derivative."""
    unit = torch.ones(A.shape[:-2], dtype=working_dtype(A.dtype).to_real(), device=A.device)
    if A.layout != torch.strided:
        plain = _sparse(A, unit, means)
    elif means is None and A.shape[-1] <= _SHORT_ROW and A.dtype == working_dtype(A.dtype):
        plain = torch.linalg.vector_norm(A, dim=-1).square_().sum(-1)
    else:
        plain = _dense(A, None, means)
    least = tiny(unit) ** 0.5
    low, high = map(float, plain.aminmax())
    if least < low <= high < torch.inf:
        return plain.sqrt()
    # Entries whose squares left the range are back in it after this.
    unit = unit.masked_fill(plain <= least, least * eps(unit))
    unit = unit.masked_fill(plain == torch.inf, 1 / (least * eps(unit)))
    return unit * (_dense if A.layout == torch.strided else _sparse)(A, unit, means).sqrt()


def _dense(A: Tensor, unit: Tensor | None, means: Means | None) -> Tensor:
    sums = []
    for panel in row_panels(A):
        panel = panel.to(working_dtype(A.dtype))
        panel = panel if means is None else panel - means.shift - means.rest
        panel = panel if unit is None else panel / unit[..., None, None]
        sums.append(_squares(panel).sum((-2, -1)))
    return torch.stack(sums, dim=-1).sum(-1)


def _sparse(A: Tensor, unit: Tensor, means: Means | None) -> Tensor:
    (*matrix, _, column), values = as_entries(A)
    wide = doubled_dtype(unit.dtype, A.device) or unit.dtype  # A long running sum drifts.
    total = torch.zeros_like(unit, dtype=wide)
    if means is not None:  # Each entry that is not stored is off by its column's mean.
        shift, rest = (term[..., 0, :] for term in means)
        stored = torch.zeros_like(shift, dtype=torch.int64)
        stored.index_put_((*matrix, column), torch.ones_like(column), accumulate=True)
        missing = A.shape[-2] - stored
        mean = torch.where(missing > 0, shift + rest, 0)  # A full column's square may overflow.
        total = total + (missing * _squares(mean / unit[..., None])).sum(-1)
        values = values - shift[(*matrix, column)] - rest[(*matrix, column)]
    squares = _squares(values.to(working_dtype(A.dtype)) / unit[tuple(matrix)]).to(wide)
    if not matrix:
        return (total + squares.sum()).to(unit.dtype)
    return total.index_put(tuple(matrix), squares, accumulate=True).to(unit.dtype)


def _squares(tensor: Tensor) -> Tensor:
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor.square()
