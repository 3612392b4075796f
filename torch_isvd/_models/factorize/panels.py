"""Products with a large weight, a panel at a time, so that it is never copied whole.

Weights are `(groups, rows, columns)` and may be in half precision.
"""

import torch
from torch import Tensor

PANELS = 16  # A promoted panel is then an eighth of a half-precision weight.
_GRAM_BAND = 192  # Rows. Thinner bands of a Gram matrix make products that are inefficient.


def _length(weight: Tensor) -> int:
    """A panel is no smaller than a square, which keeps the products efficient."""
    short, long = sorted(weight.shape[-2:])
    return max(short, long // PANELS)


def short_gram(weight: Tensor, dtype: torch.dtype, unit: Tensor | float = 1.0) -> Tensor:
    """`W Wᴴ` for a wide or square `W = weight / unit`, and `Wᴴ W` for a tall one."""
    wide = weight.mH if weight.shape[-2] > weight.shape[-1] else weight
    total = weight.new_zeros(len(wide), wide.shape[1], wide.shape[1], dtype=dtype)
    for panel in wide.split(_length(weight), dim=-1):
        panel = panel.to(dtype) / unit
        total.baddbmm_(panel, panel.mH)
    return total


def add_gram_(total: Tensor, rows: Tensor) -> None:
    """Add `rows @ rowsᴴ` to the Hermitian `total`, computing little more than one triangle."""
    size = rows.shape[-2]
    band = -(-size // min(max(size // _GRAM_BAND, 1), 8))  # Eight bands save 44 % of at most 50.
    for start in range(0, size, band):
        stop = start + band
        product = rows[:, start:stop] @ rows[:, :stop].mH
        total[:, start:stop, :stop] += product
        total[:, :start, start:stop] += product[..., :start].mH


def times(weight: Tensor, thin: Tensor) -> Tensor:
    """`weight @ thin` for a tall weight, in the dtype of `thin`."""
    result, length = thin.new_empty(*weight.shape[:-1], thin.shape[-1]), _length(weight)
    for panel, place in zip(weight.split(length, -2), result.split(length, -2), strict=True):
        place.copy_(panel.to(thin.dtype) @ thin)
    return result


def adjoint_times(weight: Tensor, other: Tensor) -> Tensor:
    """`weightᴴ @ other` for a tall weight, in the dtype of `other`."""
    result = other.new_zeros(len(weight), weight.shape[-1], other.shape[-1])
    length = _length(weight)
    for panel, part in zip(weight.split(length, -2), other.split(length, -2), strict=True):
        result.baddbmm_(panel.to(other.dtype).mH, part)
    return result
