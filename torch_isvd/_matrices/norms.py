"""Frobenius norms, which say how much of a matrix its leading triplets leave out."""

import torch
from torch import Tensor

from .._linalg.blocks import eps, tiny
from .._support.precision import doubled_dtype, working_dtype
from .operator import Operator
from .product import Product, Reduced
from .sparse import as_entries

_SHORT_ROW = 512  # `vector_norm` is quick, but on a longer row its running sum would drift.
_PANEL_ENTRIES = 2**18  # A panel's temporaries stay in a CPU's cache.


def squared_norm(A: Tensor | Operator, unit: Tensor, mean: Tensor | None = None) -> Tensor | None:
    """`‖A - mean‖² / unit²` for each matrix, differentiably. An `Operator` has none to give.

    `unit`, of the batch's shape, is near σ₁ and keeps the squares in range. `mean` is `(*, n)`, and
    holds the means of the columns.
    """
    if isinstance(A, Product):
        return _dense(Reduced(A, 0, center=mean is not None).small, unit, None)
    if isinstance(A, Operator):
        return None
    return (_dense if A.layout == torch.strided else _sparse)(A, unit, mean)


def frobenius_norm(A: Tensor) -> Tensor:
    """Of each matrix, at any scale. It reads values, and is not for differentiating."""
    unit = torch.ones(A.shape[:-2], dtype=working_dtype(A.dtype).to_real(), device=A.device)
    if A.layout != torch.strided:
        plain = _sparse(A, unit, None)
    elif A.shape[-1] <= _SHORT_ROW and A.dtype == working_dtype(A.dtype):
        plain = torch.linalg.vector_norm(A, dim=-1).square_().sum(-1)
    else:
        plain = _dense(A, None, None)
    least = tiny(unit) ** 0.5
    low, high = map(float, plain.aminmax())
    if least < low <= high < torch.inf:
        return plain.sqrt()
    # Entries whose squares left the range are back in it after this.
    unit = unit.masked_fill(plain <= least, least * eps(unit))
    unit = unit.masked_fill(plain == torch.inf, 1 / (least * eps(unit)))
    return unit * (_dense if A.layout == torch.strided else _sparse)(A, unit, None).sqrt()


def _dense(A: Tensor, unit: Tensor | None, mean: Tensor | None) -> Tensor:
    panels: tuple[Tensor, ...] = (A,)
    if not torch.compiler.is_compiling():  # A compiler makes no temporaries.
        entries = _PANEL_ENTRIES if A.is_cpu else 64 * _PANEL_ENTRIES  # Elsewhere, few launches.
        panels = A.split(max(1, entries * A.shape[-2] // max(A.numel(), 1)), dim=-2)
    sums = []
    for panel in panels:
        panel = panel.to(working_dtype(A.dtype)) if mean is None else panel - mean[..., None, :]
        panel = panel if unit is None else panel / unit[..., None, None]
        sums.append(_squares(panel).sum((-2, -1)))
    return torch.stack(sums, dim=-1).sum(-1)


def _sparse(A: Tensor, unit: Tensor, mean: Tensor | None) -> Tensor:
    (*matrix, _, column), values = as_entries(A)
    wide = doubled_dtype(unit.dtype, A.device) or unit.dtype  # A long running sum drifts.
    total = torch.zeros_like(unit, dtype=wide)
    if mean is not None:  # Each entry that is not stored is off by its column's mean.
        stored = torch.zeros_like(mean, dtype=torch.int64)
        stored.index_put_((*matrix, column), torch.ones_like(column), accumulate=True)
        total = total + ((A.shape[-2] - stored) * _squares(mean / unit[..., None])).sum(-1)
        values = values - mean[(*matrix, column)]
    squares = _squares(values.to(working_dtype(A.dtype)) / unit[tuple(matrix)]).to(wide)
    if not matrix:
        return (total + squares.sum()).to(unit.dtype)
    return total.index_put(tuple(matrix), squares, accumulate=True).to(unit.dtype)


def _squares(tensor: Tensor) -> Tensor:
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor.square()
