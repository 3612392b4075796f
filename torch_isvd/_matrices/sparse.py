"""Sparse tensors of every layout. A batch is multiplied as one block-diagonal matrix."""

import itertools
import warnings
from typing import Any

import torch
from torch import Tensor

from .._kernels import library
from .._kernels.sparse import CompressedRows
from .._support.precision import working_dtype
from .._support.torch_private import uncoalesced_indices
from .base import ImplicitMatrix, gradient_factors
from .operator import Operator
from .symmetry import equals_adjoint

SAMPLED_ENTRIES = 2**22
"""How many numbers may be gathered from dense factors at once, for a run of stored entries."""

_PANEL_ENTRIES = 2**20
_BLOCKED = (torch.sparse_bsr, torch.sparse_bsc)
_BY_COLUMNS = (torch.sparse_csc, torch.sparse_bsc)


class Sparse(ImplicitMatrix):
    """Holds A and Aᴴ in compressed rows, the one layout whose product is fast everywhere.

    The one that needs a transposition is made only when a product asks for it.
    """

    in_memory = True

    def __init__(self, tensor: Tensor) -> None:
        self.batch_shape = tuple(tensor.shape[:-2])
        shape = (tensor.shape[:-2].numel(), tensor.shape[-2], tensor.shape[-1])
        super().__init__(shape, working_dtype(tensor.dtype), tensor.device)
        self._tensor, self._stored = tensor, _canonical(tensor)
        self.is_by_columns = tensor.layout == torch.sparse_csc and not _stores_blocks(tensor)
        """Whether it is Aᴴ that is held, so that `left` needs no copy, and `right` does."""
        self._held = self._in_compressed_rows()
        self._other: list[Tensor] | None = None
        self._kernel_held = CompressedRows.of(self._held)
        self._kernel_other: CompressedRows | None = None

    def left(self, block: Tensor) -> Tensor:
        return self._multiply(block, is_held=self.is_by_columns)

    def right(self, block: Tensor) -> Tensor:
        return self._multiply(block, is_held=not self.is_by_columns)

    def drop_adjoint_if_hermitian(self) -> bool:
        """Whether every matrix equals its adjoint exactly. If so, one copy serves both products."""
        is_hermitian = self.rows == self.columns and equals_adjoint(self._held)
        if is_hermitian:
            self._other, self._kernel_other = [self._held], self._kernel_held
        return is_hermitian

    def _panels(self, *, is_held: bool) -> list[Tensor]:
        if is_held:
            return [self._held]
        self._other = self._other or _adjoint_panels(self._held)
        return self._other

    def leaves(self, U: Tensor, V: Tensor) -> tuple[Tensor, ...]:
        return (self._tensor,)

    def gradients(
        self, U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
    ) -> tuple[Tensor, ...]:
        """The dense gradient, evaluated at the stored entries alone."""
        first, second = (factor.flatten(0, 1) for factor in gradient_factors(U, V, left, right))
        step = max(1, SAMPLED_ENTRIES // max(first.shape[-1], 1))
        rows, columns = _coordinates(self._stored)
        parts = zip(rows.split(step), columns.split(step), strict=True)
        values = torch.cat([torch.linalg.vecdot(second[j], first[i]) for i, j in parts])
        return (_shaped_like(self._stored, values),)

    def _in_compressed_rows(self) -> Tensor:
        """Its indices are copies, so that the caller cannot change them after they were checked."""
        stored, size = self._stored, (self.batch * self.rows, self.batch * self.columns)
        # A copy: views of compressed values cannot be conjugated.
        values = stored.values().to(self.dtype, copy=self.dtype.is_complex).flatten()
        if self.is_by_columns:
            values, size = values.conj(), size[::-1]
        index = _index_dtype(*size, len(values))
        if stored.ndim == 2 and stored.layout != torch.sparse_coo and not _stores_blocks(stored):
            starts, columns = (x.to(index, copy=True) for x in _compressed_indices(stored))
            return _from_row_starts(starts, columns, values, size)
        rows, columns = _coordinates(stored)
        if _stores_blocks(stored):
            order = (rows * self.columns + columns % max(self.columns, 1)).argsort()
            rows, columns, values = rows[order], columns[order], values[order]
        elif self.is_by_columns:
            rows, columns = columns, rows
        return _compressed(rows.to(index), columns.to(index, copy=True), values, size)

    def _multiply(self, block: Tensor, *, is_held: bool) -> Tensor:
        """`block @ Mᴴ`, where M is the matrix that is held, or else its adjoint."""
        matrix = self._kernel_held
        if matrix is None or not library.takes(block):
            return self._torch_multiply(self._panels(is_held=is_held), block)
        if not is_held:
            matrix = self._kernel_other = self._kernel_other or matrix.transposed()
        product = matrix.right(block.expand(self.batch, -1, -1).transpose(0, 1).flatten(1)[None])
        return product.view(block.shape[1], self.batch, -1).transpose(0, 1)

    def _torch_multiply(self, panels: list[Tensor], block: Tensor) -> Tensor:
        columns = block.mH.expand(self.batch, -1, -1).resolve_conj().flatten(0, 1).contiguous()
        parts = columns.split([panel.shape[1] for panel in panels])
        product = columns.new_zeros(len(panels[0]), block.shape[1])
        for panel, part in zip(panels, parts, strict=True):
            product.addmm_(panel, part)
        return product.view(self.batch, -1, block.shape[1]).mH.resolve_conj()


def as_operator(tensor: Tensor) -> Operator:
    """A sparse tensor's two products, whose gradients reach its stored entries."""
    source = Sparse(tensor)
    return Operator(
        tensor.shape,
        lambda X: _Multiply.apply(tensor, source, X, False),
        lambda Y: _Multiply.apply(tensor, source, Y, True),
        dtype=source.dtype,
        device=source.device,
    )


class _Multiply(torch.autograd.Function):
    """`A X` or `Aᴴ X` for a constant X. PyTorch's own product lacks batches and most layouts."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, source: Sparse, X: Tensor, adjoint: bool) -> Tensor:
        X = X.reshape(source.batch, *X.shape[-2:])
        ctx.source, ctx.adjoint = source, adjoint
        ctx.save_for_backward(X)
        product = (source.left if adjoint else source.right)(X.mH).mH.resolve_conj()
        return product.reshape(*source.batch_shape, *product.shape[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (X,) = ctx.saved_tensors
        cotangent = cotangents[0].reshape(len(X), -1, X.shape[-1])
        left, right = (X, cotangent) if ctx.adjoint else (cotangent, X)
        return *ctx.source.gradients(left, right, left, None), None, None, None


def as_entries(tensor: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """The stored entries' indices, one tensor per dimension, and their differentiable values."""
    stored = _canonical(tensor)
    return _indices(stored), _Values.apply(tensor, stored)


class _Values(torch.autograd.Function):
    """`values()`, whose own backward gives a layout that CSC leaves cannot accumulate."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, stored: Tensor) -> Tensor:
        ctx.stored = stored
        return stored.values().clone().flatten()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        return _shaped_like(ctx.stored, cotangents[0]), None


def _canonical(tensor: Tensor) -> Tensor:
    stored = tensor.detach()
    if not _has_valid_indices(stored):
        raise ValueError(
            f"the indices of this {tensor.layout} tensor do not fit its shape "
            f"{tuple(tensor.shape)} and its values; build it with check_invariants=True to see why"
        )
    return stored.coalesce() if stored.layout == torch.sparse_coo else stored


def _has_valid_indices(stored: Tensor) -> bool:
    """PyTorch does not check this by default, and a product would read outside its memory."""
    if stored.layout == torch.sparse_coo:
        return all(map(_is_below, uncoalesced_indices(stored), stored.shape))
    (starts, inner), values = _compressed_indices(stored), stored.values()
    batch = starts.ndim - 1
    height, width = stored.shape[batch : batch + 2]
    tall, wide = values.shape[batch + 1 : batch + 3] if stored.layout in _BLOCKED else (1, 1)
    lines, length = (height // tall, width // wide)[:: -1 if stored.layout in _BY_COLUMNS else 1]
    if (
        starts.shape != (*stored.shape[:batch], lines + 1)
        or inner.shape != values.shape[: batch + 1]
    ):
        return False
    has_ends = (starts[..., 0] == 0).all() & (starts[..., -1] == inner.shape[-1]).all()
    return bool(has_ends & (starts[..., 1:] >= starts[..., :-1]).all()) and _is_below(inner, length)


def _is_below(index: Tensor, size: int) -> bool:
    if index.numel() == 0:
        return True
    least, most = index.aminmax()
    return int(least) >= 0 and int(most) < size


def _compressed_indices(stored: Tensor) -> tuple[Tensor, Tensor]:
    """Where each row or column starts, and each entry's index along it."""
    if stored.layout in _BY_COLUMNS:
        return stored.ccol_indices(), stored.row_indices()
    return stored.crow_indices(), stored.col_indices()


def _shaped_like(stored: Tensor, values: Tensor) -> Tensor:
    """A gradient with these values at the stored entries. Autograd adds up only COO and CSR."""
    if stored.layout not in (torch.sparse_coo, torch.sparse_csr):
        index, values = torch.stack(_indices(stored)), values.to(stored.dtype)
        return torch.sparse_coo_tensor(
            index, values, stored.shape, device=stored.device, check_invariants=False
        ).coalesce()
    gradient = stored.clone()
    gradient.values().copy_(values.reshape(gradient.values().shape))
    return gradient


def _indices(stored: Tensor) -> tuple[Tensor, ...]:
    rows, columns = (index.long() for index in _coordinates(stored))
    if stored.ndim == 2:  # This spares three integer divisions for each entry.
        return rows, columns
    return *torch.unravel_index(rows, stored.shape[:-1]), columns % stored.shape[-1]


def _coordinates(stored: Tensor) -> tuple[Tensor, Tensor]:
    """Each stored entry's row and column in the block-diagonal matrix."""
    *batch_shape, height, width = stored.shape
    if _stores_blocks(stored):
        places = _places_in_blocks(stored)
        rows = places // max(width, 1)
        return rows, rows // max(height, 1) * width + places % max(width, 1)
    if stored.layout == torch.sparse_coo:
        *batch, rows, columns = stored.indices()
        if not batch:
            return rows, columns
        matrix = torch.zeros_like(rows)
        for index, size in zip(batch, batch_shape, strict=True):
            matrix = matrix * size + index
        return matrix * height + rows, matrix * width + columns
    by_rows = stored.layout == torch.sparse_csr
    starts, inner = _compressed_indices(stored)
    lines, length = (height, width) if by_rows else (width, height)
    index = _index_dtype(inner.numel(), stored.shape[:-2].numel() * max(height, width))
    outer = torch.repeat_interleave(starts.diff().flatten().to(index), output_size=inner.numel())
    inner = inner.flatten().to(index)
    if batch_shape:
        inner = inner + outer // max(lines, 1) * length
    return (outer, inner) if by_rows else (inner, outer)


def _stores_blocks(tensor: Tensor) -> bool:
    """Whether an index stands for many values: in BSR and BSC, or with dense dimensions."""
    return tensor.layout in _BLOCKED or tensor.dense_dim() > 0


def _places_in_blocks(stored: Tensor) -> Tensor:
    """Each stored value's place in the flattened dense tensor."""

    def up_to(count: int) -> Tensor:
        return torch.arange(count, device=stored.device)

    split = stored.ndim - stored.dense_dim()
    if stored.layout == torch.sparse_coo:
        places = stored.indices().new_zeros(stored.indices().shape[1])
        for index, size in zip(stored.indices(), stored.shape, strict=False):
            places = places * size + index
    else:
        by_columns = stored.layout in _BY_COLUMNS
        starts, inner = _compressed_indices(stored)
        inner = inner.flatten().long()
        lines = torch.repeat_interleave(starts.diff().flatten().long(), output_size=len(inner))
        count = max(starts.shape[-1] - 1, 1)
        rows, columns = (inner, lines % count) if by_columns else (lines % count, inner)
        tall, wide = stored.values().shape[split - 1 :][:2] if stored.layout in _BLOCKED else (1, 1)
        height, width = stored.shape[split - 2 : split]
        corners = (lines // count * height + rows * tall) * width + columns * wide
        places = corners[:, None, None] + up_to(tall)[:, None] * width + up_to(wide)
    size = stored.shape[split:].numel()
    return (places[..., None] * size + up_to(size)).flatten()


def _index_dtype(*sizes: int) -> torch.dtype:
    return torch.int32 if max(sizes) < 2**31 else torch.int64


def _adjoint_panels(matrix: Tensor) -> list[Tensor]:
    """The adjoint of a CSR matrix, as panels side by side.

    A panel is sorted and multiplied within the cache, which is about three times as fast.
    """
    (height, width), (rows, columns), values = matrix.shape, _coordinates(matrix), matrix.values()
    count = max(1, len(values) // max(_PANEL_ENTRIES, 4 * width))
    edges = [height * part // count for part in range(count + 1)]
    offsets, panels = matrix.crow_indices()[edges].tolist(), []
    for (top, start), (bottom, stop) in itertools.pairwise(zip(edges, offsets, strict=True)):
        lines, order = columns[start:stop].sort(stable=True)
        places, entries = (part[start:stop].index_select(0, order) for part in (rows, values))
        panels.append(_compressed(lines, places - top, entries.conj(), (width, bottom - top)))
    return panels


def _compressed(rows: Tensor, columns: Tensor, values: Tensor, size: tuple[int, int]) -> Tensor:
    every = torch.arange(size[0] + 1, dtype=rows.dtype, device=rows.device)
    starts = torch.searchsorted(rows.contiguous(), every).to(rows.dtype)
    return _from_row_starts(starts, columns, values, size)


def _from_row_starts(
    starts: Tensor, columns: Tensor, values: Tensor, size: tuple[int, int]
) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        parts = starts, columns.contiguous(), values.resolve_conj()
        return torch.sparse_csr_tensor(*parts, size, device=starts.device, check_invariants=False)
