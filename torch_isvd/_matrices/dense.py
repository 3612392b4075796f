"""Strided tensors, multiplied without a copy of anything large."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._kernels.lanczos_calls import Entries
from .._linalg.blocks import is_column_major, magnitude
from .._linalg.products import (
    gram,
    multiply,
    multiply_twice,
    plain_multiply,
    suits_gram_kernel,
    suits_kernel,
    suits_twice_kernel,
)
from .._support import devices
from .._support.precision import working_dtype
from .base import Matrix
from .means import dense_means

# Input that BLAS cannot read as it is gets converted: whole if it has at most the first number of
# entries, and else in panels of the second, unless a kernel widens it as it reads.
# A CPU's stay in its cache; an accelerator's are few.
_CPU_COPIES = (2**21, 2**19)
_ACCELERATOR_COPIES = (2**27, 2**26)


class Dense(Matrix):
    """A `(batch, rows, columns)` tensor, less each of `offsets` in turn, which broadcast to it."""

    in_memory = True
    _is_split = False
    """Whether `squared` may go by the kernels' 16-bit products."""

    def __init__(self, tensor: Tensor, offsets: tuple[Tensor, ...] = ()) -> None:
        batch, rows, columns = tensor.shape
        super().__init__((batch, rows, columns), working_dtype(tensor.dtype), tensor.device)
        self._tensor, self._offsets = tensor, offsets
        self._ready = not offsets and tensor.dtype == self.dtype and _suits_blas(tensor)
        if not self._ready and rows * columns <= self._copy_limits()[0]:
            self._tensor, self._offsets, self._ready = self.to_tensor(), (), True
        self._is_half = self._tensor.itemsize == 2 and not offsets and _suits_blas(tensor)

    @property
    def is_row_major(self) -> bool:
        return not is_column_major(self._tensor)

    @property
    def is_ready(self) -> bool:
        """Whether `to_tensor` makes no copy."""
        return self._ready

    def to_tensor(self) -> Tensor:
        return self._tensor if self._ready else self._panel(slice(None), slice(None))

    def select(self, index: Tensor | slice) -> "Dense":
        """The matrices at `index`, which is sorted and has no repeats."""
        if len(range(self.batch)[index] if isinstance(index, slice) else index) == self.batch:
            return self
        return Dense(self._tensor[index], tuple(offset[index] for offset in self._offsets))

    def is_finite(self) -> Tensor:
        """Which matrices hold no NaN and no inf."""
        return magnitude(self._tensor, (1, 2))[:, 0, 0].isfinite()

    def adjoint(self) -> "Dense":
        return Dense(self._tensor.mH, tuple(offset.mH for offset in self._offsets))

    def left(self, block: Tensor) -> Tensor:
        if self._is_read_in_place(block):
            return multiply(block, self._tensor)
        return self._left_in_panels(multiply, block)

    def _is_read_in_place(self, block: Tensor) -> bool:
        return self._ready or (self._is_half and suits_kernel(block, self._tensor))

    def _left_in_panels(self, product: Callable[[Tensor, Tensor], Tensor], block: Tensor) -> Tensor:
        result = block.new_zeros(self.batch, block.shape[1], self.columns)
        for rows, columns, panel in self._panels(by_columns=not self.is_row_major):
            result[..., columns] += product(block[..., rows].expand(self.batch, -1, -1), panel)
        return result

    def right(self, block: Tensor) -> Tensor:
        return multiply(block, self._tensor.mH) if self._ready else self.adjoint().left(block)

    def plain_left(self, block: Tensor) -> Tensor:
        if self._ready:
            return plain_multiply(block, self._tensor)
        return self._left_in_panels(plain_multiply, block)

    def plain_right(self, block: Tensor) -> Tensor:
        return (
            plain_multiply(block, self._tensor.mH)
            if self._ready
            else self.adjoint().plain_left(block)
        )

    def squared(self, block: Tensor, scale: Tensor, image: Tensor | None = None) -> Tensor:
        if self._is_read_in_place(block):
            return multiply_twice(block, self._tensor, scale, image, self._is_split)
        total = block.new_zeros(self.batch, block.shape[1], self.rows)
        for _, columns, panel in self._panels(by_columns=True):
            part = None if image is None else image[..., columns]
            total += multiply_twice(block, panel, scale, part, self._is_split)
        return total

    def entries_for(self, block: Tensor) -> Entries | None:
        is_read = (self._ready or self._is_half) and suits_twice_kernel(block, self._tensor)
        return Entries(self._tensor, self._is_split) if is_read else None

    def take_columns(self, index: Tensor) -> Tensor:
        return self._panel(slice(None), index).mH

    def gram(self, dtype: torch.dtype | None = None) -> Tensor:
        """`A Aᴴ`, in a wider `dtype` if given."""
        is_large = self.rows * self.columns > self._copy_limits()[0]
        if dtype is None and (self._ready or (self._is_half and suits_gram_kernel(self._tensor))):
            return gram(self._tensor)
        panels = (
            (x for _, _, x in self._panels(by_columns=True)) if is_large else iter([self._tensor])
        )
        total = gram(next(panels).to(dtype or self.dtype))
        for panel in panels:
            total += gram(panel.to(dtype or self.dtype))
        return total

    def _copy_limits(self) -> tuple[int, int]:
        return _ACCELERATOR_COPIES if devices.is_accelerator(self.device) else _CPU_COPIES

    def _panels(self, *, by_columns: bool) -> Iterator[tuple[slice, slice, Tensor]]:
        length, across = (self.columns, self.rows) if by_columns else (self.rows, self.columns)
        step = max(1, self._copy_limits()[1] // across)
        for start in range(0, length, step):
            part = slice(start, start + step)
            rows, columns = (slice(None), part) if by_columns else (part, slice(None))
            yield rows, columns, self._panel(rows, columns)

    def _panel(self, rows: slice, columns: slice | Tensor) -> Tensor:
        panel = self._tensor[:, rows, columns].to(self.dtype)
        for offset in self._offsets:
            panel = panel - offset.expand(self.shape)[:, rows, columns]
        return panel if _suits_blas(panel) else panel.contiguous()


def chunk(A: Tensor, part: slice, center: bool) -> Dense:
    """Part of a flat batch, less the means of its columns if `center`."""
    A = A if not part.start and part.stop >= A.shape[0] else A[part]
    return Dense(A, dense_means(A) if center else ())


def is_transposed(A: Matrix, *, by_memory: bool) -> bool:
    """Whether to work on Aᴴ. As in the paper, bases live on the short side.

    A square matrix may go `by_memory`, to the side on which a product with G reads it only once.
    """
    if A.rows == A.columns and isinstance(A, Dense) and by_memory:
        return A.is_row_major
    return A.rows > A.columns


def _suits_blas(tensor: Tensor) -> bool:
    (_, rows, columns), (_, row_step, column_step) = tensor.shape, tensor.stride()
    return (column_step == 1 and row_step >= columns) or (row_step == 1 and column_step >= rows)
