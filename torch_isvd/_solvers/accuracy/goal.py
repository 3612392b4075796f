"""The accuracy that a call is after."""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_GAP = 3e-4
"""Vectors and gradients are promised wherever neighbouring values differ by this share."""

# The promises are 1 %. The tests aim lower, because they rest on estimates.
VALUE_ERROR = 3e-3  # From rounding, whose estimate is an upper one.
VECTOR_ERROR = 4e-3
ROUNDING = 20  # Values may be off by this many rounding errors of σ₁, and vectors by a tenth of it.


class Goal(NamedTuple):
    rank: int
    subspaces: bool = False
    """Whether the span of the kept vectors must be accurate."""
    vectors: bool = False
    """Whether each of them must be too."""
    tol: float | None = None
    length: int = 1
    """The long side of A."""


def inner_gaps(values: Tensor, rank: int) -> Tensor:
    """Each kept value's distance from its nearest neighbour."""
    below = torch.cat([values[:, 1:], torch.zeros_like(values[:, :1])], dim=1)
    drops = (values - below)[:, :rank]
    return torch.minimum(drops, torch.cat([drops[:, :1], drops[:, :-1]], dim=1))
