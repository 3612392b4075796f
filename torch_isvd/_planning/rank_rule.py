"""What the solvers need from a caller who wants the singular values to decide the rank."""

import math
from collections.abc import Hashable
from typing import Protocol, Self

from torch import Tensor

_MARGIN = 1.1  # Spare triplets cost far less than the second assessment that a near miss needs.


def with_margin(rank: int) -> int:
    return math.floor(_MARGIN * rank) + 1


class RankRule(Hashable, Protocol):
    """`values` are the `(batch, count)` leading singular values of a flat batch, as now known."""

    @property
    def limit(self) -> int:
        """The highest rank that may be wanted."""

    @property
    def least(self) -> int:
        """The lowest, which is at least 1."""

    def for_matrices(self, part: slice, least: int) -> Self:
        """For part of the batch, and with no rank below `least`."""

    def settled_rank(self, values: Tensor, ceiling: Tensor | None = None) -> int | None:
        """The most triplets that any matrix keeps, or `None` if later values could change that.

        No later value is above `ceiling`, which is `(batch, 1)`.
        """

    def expected_rank(self, values: Tensor) -> int:
        """A guess at that rank, from how these values fall."""

    def assured_rank(self, values: Tensor) -> int:
        """About the least that it can be, given the energy that these values leave."""
