"""A matrix that is read a panel of rows at a time."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._support.progress import progress
from .base import ImplicitMatrix

_PANEL_BYTES = 2**24  # Enough to keep a disk and BLAS busy, and small beside any memory.


class Streamed(ImplicitMatrix):
    """`read(start, stop)` gives those rows or, if `by_columns`, those columns as rows.

    Each panel is converted to `dtype` and moved to `device`, where the products are taken.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: torch.dtype,
        read: Callable[[int, int], Tensor],
        device: torch.device,
        *,
        by_columns: bool = False,
    ) -> None:
        super().__init__((1, *shape), dtype, device)
        self._read, self._by_columns = read, by_columns
        self._lines, self._length = shape[::-1] if by_columns else shape
        self.passes = 0

    def left(self, block: Tensor) -> Tensor:
        return self._across(block) if self._by_columns else self._along(block)

    def right(self, block: Tensor) -> Tensor:
        multiply = self._along if self._by_columns else self._across
        return multiply(block.conj().resolve_conj()).conj().resolve_conj()

    def _along(self, block: Tensor) -> Tensor:
        """`block` times the matrix as it is stored."""
        result = block.new_zeros(block.shape[1], self._length)
        for lines, panel in self._panels():
            result.addmm_(block[0, :, lines], panel)
        return result[None]

    def _across(self, block: Tensor) -> Tensor:
        """`block` times its transpose."""
        result = block.new_empty(block.shape[1], self._lines)
        for lines, panel in self._panels():
            result[:, lines] = block[0] @ panel.T
        return result[None]

    def _panels(self) -> Iterator[tuple[slice, Tensor]]:
        self.passes += 1
        step = max(1, _PANEL_BYTES // (self._length * self.dtype.itemsize))
        for start in progress(range(0, self._lines, step), f"pass {self.passes}"):
            stop = min(start + step, self._lines)
            yield slice(start, stop), self._read(start, stop).to(self.device, self.dtype)
