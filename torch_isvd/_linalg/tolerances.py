"""Which singular values count as zero, which as tied, and which as clearly apart."""

import torch
from torch import Tensor

from .blocks import eps

LEAST_GAP = 3e-4
"""Vectors and gradients are promised wherever neighbouring values differ by this share."""


def zero_share(S: Tensor) -> float:
    """Values, or differences of values, up to this share of the first are its rounding error."""
    return 8 * eps(S)


def tie_share(dtype: torch.dtype) -> float:
    """Values this close, relatively, count as equal: dividing by less would magnify rounding."""
    return torch.finfo(dtype).eps ** 0.6


SINGLE_TIE = tie_share(torch.float32)
"""7e-5, a quarter of the least gap that the default accuracy resolves in any dtype."""


def zero_level(S: Tensor) -> Tensor:
    return zero_share(S) * S[..., :1]


def tie_level(S: Tensor) -> Tensor:
    return zero_level(S).add(S, alpha=tie_share(S.dtype))
