"""The accuracy that a call must reach."""

from typing import NamedTuple

from ..._linalg.arrays import Array, namespace
from ..._planning.options import Options, Request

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


def goal_of(options: Options, request: Request, length: int) -> Goal:
    vectors = request.derivative and not request.core
    return Goal(options.rank, request.needs_vectors, vectors, options.tol, length)


def inner_gaps(values: Array, rank: int) -> Array:
    """Each kept value's distance from its nearest neighbour."""
    xp = namespace(values)
    below = xp.concatenate([values[:, 1:], xp.zeros_like(values[:, :1])], axis=1)
    drops = (values - below)[:, :rank]
    return xp.minimum(drops, xp.concatenate([drops[:, :1], drops[:, :-1]], axis=1))
