"""Strided tensors, multiplied without a copy of anything large."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._linalg.blocks import gram, is_column_major
from .._linalg.precision import working_dtype
from .base import Matrix

COPY_LIMIT = 2**21
"""A matrix of up to this many entries is converted whole; a larger one panel by panel."""

_PANEL_ENTRIES = 2**19
_CACHED_ENTRIES = 2**21
_NARROW = 16
_STRIP = 256


class Dense(Matrix):
    """A `(batch, rows, columns)` tensor, less `offset` (which broadcasts against it) if given."""

    def __init__(self, tensor: Tensor, offset: Tensor | None = None) -> None:
        batch, rows, columns = tensor.shape
        super().__init__((batch, rows, columns), working_dtype(tensor.dtype), tensor.device)
        self._tensor, self._offset = tensor, offset
        self._ready = offset is None and tensor.dtype == self.dtype and _suits_blas(tensor)
        if not self._ready and rows * columns <= COPY_LIMIT:
            self._tensor, self._offset, self._ready = self.to_tensor(), None, True

    def to_tensor(self) -> Tensor:
        return self._panel(slice(None), slice(None))

    def select(self, index: Tensor) -> "Dense":
        """The matrices at `index`, which is sorted and has no repeats."""
        if len(index) == self.batch:
            return self
        return Dense(self._tensor[index], None if self._offset is None else self._offset[index])

    def adjoint(self) -> "Dense":
        return Dense(self._tensor.mH, None if self._offset is None else self._offset.mH)

    def left(self, block: Tensor) -> Tensor:
        if self._ready:
            return _multiply(block, self._tensor)
        result = block.new_zeros(self.batch, block.shape[1], self.columns)
        for rows, columns, panel in self._panels(by_columns=is_column_major(self._tensor)):
            result[..., columns] += _multiply(block[..., rows], panel)
        return result

    def right(self, block: Tensor) -> Tensor:
        return self.adjoint().left(block)

    def there_and_back(self, block: Tensor, scale: Tensor) -> Tensor:
        size = _CACHED_ENTRIES // (self.rows * self.columns)
        if not (self._ready and self._tensor.is_cpu and 1 < size < self.batch):
            return super().there_and_back(block, scale)
        # A few matrices at a time, so that the second product finds them in the cache.
        pieces = zip(block.split(size), self._tensor.split(size), scale.split(size), strict=True)
        products = [_multiply(_multiply(b, A).div_(s), A.mH) for b, A, s in pieces]
        return torch.cat(products).div_(scale)

    def take_columns(self, index: Tensor) -> Tensor:
        return self._panel(slice(None), index).mH

    def gram(self) -> Tensor:
        """`A Aᴴ`."""
        if self._ready:
            return gram(self._tensor)
        panels = (panel for _, _, panel in self._panels(by_columns=True))
        total = gram(next(panels))
        for panel in panels:
            total += gram(panel)
        return total

    def _panels(self, *, by_columns: bool) -> Iterator[tuple[slice, slice, Tensor]]:
        length, across = (self.columns, self.rows) if by_columns else (self.rows, self.columns)
        step = max(1, _PANEL_ENTRIES // across)
        for start in range(0, length, step):
            part = slice(start, start + step)
            rows, columns = (slice(None), part) if by_columns else (part, slice(None))
            yield rows, columns, self._panel(rows, columns)

    def _panel(self, rows: slice, columns: slice | Tensor) -> Tensor:
        panel = self._tensor[:, rows, columns].to(self.dtype)
        if self._offset is not None:
            panel = panel - self._offset.expand(self.shape)[:, rows, columns]
        return panel if _suits_blas(panel) else panel.contiguous()


def _suits_blas(tensor: Tensor) -> bool:
    (rows, columns), (row_step, column_step) = tensor.shape[-2:], tensor.stride()[-2:]
    return (column_step == 1 and row_step >= columns) or (row_step == 1 and column_step >= rows)


def _suits_strips(matrix: Tensor, width: int) -> bool:
    """Whether a CPU does better with a batch of column strips than with the whole matrix.

    It does when the strips are contiguous, and when rows 4 KiB apart would compete for cache sets.
    """
    collide = matrix.stride(-2) * matrix.dtype.itemsize % 4096 == 0
    helps = width >= _NARROW if is_column_major(matrix) else collide
    return helps and matrix.is_cpu and matrix.shape[-1] % _STRIP == 0


def _multiply(block: Tensor, matrix: Tensor) -> Tensor:
    if matrix.is_conj():  # A batched product would make a conjugated copy of the matrix.
        return _multiply(block.conj().resolve_conj(), matrix.conj()).conj().resolve_conj()
    if len(matrix) == 1 and matrix.numel() > COPY_LIMIT:
        if _suits_strips(matrix, block.shape[1]):
            strips = matrix[0].unflatten(1, (-1, _STRIP)).transpose(0, 1)
            product = torch.bmm(block.expand(len(strips), -1, -1), strips)
            return product.transpose(0, 1).flatten(1)[None]
        # With one large matrix, BLAS is up to a third quicker when that is the first operand,
        # except against the grain of its memory with a very narrow block.
        if block.shape[1] >= _NARROW:
            return torch.bmm(matrix.mT, block.mT).mT
        if is_column_major(matrix):
            return torch.bmm(matrix.mT, block.contiguous().mT).mT
    return torch.bmm(block.expand(len(matrix), -1, -1), matrix)
