"""Products of a real sparse matrix with narrow blocks, by the kernels of c/sparse.h.

Each stored entry needs one column of the block, from a place that cannot be foreseen. So the block
is regrouped into strips of rows, such that a column of a strip is one cache line, and the matrix
takes one strip at a time. The transpose is stored in panels side by side, each of which reads only
a part of the strip that fits in the cache.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import cuts, library
from .launching import run
from .library import Kernel

_LINE_BYTES = 64
_PANEL_COLUMNS = 2**14  # A strip of this length takes 1 MB, which a large L2 cache holds.
_PANEL_ROW_ENTRIES = 32  # With fewer in a panel's row, starting the row costs what the panel saves.
_ENTRY_WORK = 64  # Moving a cache line takes as long as this many multiply-adds.


class CompressedRows(NamedTuple):
    """A matrix with at least one entry. The kernels trust its indices, so they must be valid."""

    starts: Tensor
    """`(1, panels, rows + 1)`, int64: where each row of each panel begins, and the last ends."""
    indices: Tensor
    """`(1, 1, entries)`, int32 and contiguous: the columns."""
    values: Tensor
    """`(1, 1, entries)`, contiguous, in a dtype that `library.takes`."""
    columns: int

    @staticmethod
    def of(matrix: Tensor) -> "CompressedRows | None":
        """A CSR tensor in the same memory, or `None` if the kernels do not serve it."""
        indices, values = matrix.col_indices(), matrix.values()
        if not (indices.dtype == torch.int32 and len(values) and library.takes(values)):
            return None
        parts = matrix.crow_indices().long(), indices, values
        starts, indices, values = (part.contiguous()[None, None] for part in parts)
        return CompressedRows(starts, indices, values, matrix.shape[1])

    def transposed(self) -> "CompressedRows":
        """A copy of the transpose. This matrix must have a single panel."""
        rows, entries = self.starts.shape[2] - 1, self.values.shape[2]
        affordable = entries // (_PANEL_ROW_ENTRIES * self.columns)
        panels = max(1, min(-(-rows // _PANEL_COLUMNS), affordable))
        starts = self.starts.new_empty((1, panels, self.columns + 1))
        indices, values = torch.empty_like(self.indices), torch.empty_like(self.values)
        operands = (values, starts, indices, self.starts, self.indices, self.values)
        run(Kernel.SPARSE_TRANSPOSE, *operands, batch=1, work=_ENTRY_WORK * entries, parts=panels)
        return CompressedRows(starts, indices, values, rows)

    def right(self, block: Tensor) -> Tensor:
        """`block @ Aᵀ` for a `(1, width, columns)` block."""
        rows, width = self.starts.shape[2] - 1, block.shape[1]
        if block.shape != (1, width, self.columns) or block.dtype != self.values.dtype:
            raise ValueError(f"a {block.dtype} block of {block.shape} does not suit the matrix")
        strips, out = _in_strips(block), block.new_empty((1, width, rows))
        work = _ENTRY_WORK * len(strips) * (self.values.shape[2] + rows)
        operands = (out, strips, self.starts, self.indices, self.values)
        parts = cuts.threads_for(work)
        run(Kernel.SPARSE_MULTIPLY, *operands, batch=len(strips), work=work, parts=parts)
        return out


def _in_strips(block: Tensor) -> Tensor:
    """`(strips, length, rows of a strip)`, padded with zeros, and followed by a spare line."""
    _, width, length = block.shape
    line = _LINE_BYTES // block.itemsize
    rows = min(line, 1 << (width - 1).bit_length())  # No column then straddles two lines.
    count = -(-width // rows)
    strips = block.new_empty(count * length * rows + line)[:-line].view(count, length, rows)
    work = _ENTRY_WORK * count * length
    run(Kernel.PACK_STRIPS, strips, block, batch=count, work=work, parts=cuts.threads_for(work))
    return strips
