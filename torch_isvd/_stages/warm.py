"""Starting from an earlier result.

Small residuals show that triplets are singular triplets, not that they are the leading ones. So a
narrow block of fresh directions searches the rest of the matrix for anything larger.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import eps, project_out, row_norms
from .._linalg.context import Context
from .._linalg.orthonormal import orthonormalize
from .._linalg.small import eigh
from .._matrices.base import Deflated, Matrix
from .extract import PROMISED_ERROR, Triplets, triplets_of, value_errors
from .krylov import remaining_error
from .lanczos import Lanczos
from .plan import PROBE_WIDTH

_TARGET_ERROR = 1e-3
_PROBE_STEPS = (3, 16)  # The fewest and the most.


class Checked(NamedTuple):
    """An earlier result after one step, and the directions that come next after it."""

    triplets: Triplets
    directions: Tensor
    accurate: bool


def joined(init: Tensor, fresh: Tensor, context: Context) -> Tensor:
    """An orthonormal basis of the earlier vectors and of as many fresh ones as fit."""
    block = torch.cat([init, fresh.expand(len(init), -1, -1)], dim=1)[:, : init.shape[-1]]
    return orthonormalize(block, context)[0]


def check_warm_start(
    A: Matrix, init: Tensor, tol: float | None, context: Context
) -> Checked | None:
    """`None` if the search found a larger value than the k-th, or could not rule one out."""
    rank = init.shape[1]
    start = joined(init, context.gaussian(PROBE_WIDTH, A.rows, A.dtype, A.device), context)
    right, _ = orthonormalize(A.left(start), context)
    image, fresh = A.right(right).split([rank, PROBE_WIDTH], dim=1)
    left, factor = orthonormalize(image, context)
    Uh, S, _ = triplets = triplets_of(left, factor.mH, right[:, :rank], rank)

    slack = PROMISED_ERROR / 2 if tol is None else min(tol, PROMISED_ERROR / 2)
    ceiling = S[:, -1] * (1 + slack) + 16 * eps(S) * S[:, 0]
    found = _probe(Deflated(A, left), project_out(fresh, left), ceiling, context)
    if found is None:
        return None
    beyond, directions = found
    residuals = S * row_norms(project_out(Uh, start[:, :rank]))  # The part of A v outside `init`.
    error = value_errors(S, residuals, beyond)
    return Checked(triplets, directions, not A.anywhere(error > _TARGET_ERROR))


def _probe(
    rest: Matrix, start: Tensor, ceiling: Tensor, context: Context
) -> tuple[Tensor, Tensor] | None:
    """The last value and the vectors of `rest`'s leading block, once all stay below `ceiling`."""
    lanczos = Lanczos(rest, start, _PROBE_STEPS[0], context)
    history: list[Tensor] = []
    for _ in range(min(_PROBE_STEPS[1], rest.rows // PROBE_WIDTH - 1)):
        lanczos.step()
        squares, vectors = eigh(lanczos.core)
        values = squares[:, :PROBE_WIDTH].clamp_min(0).sqrt()
        history.append(values[:, :1])
        if rest.anywhere(values[:, 0] > ceiling):
            return None
        limit = history[-1] * (1 + remaining_error(history))
        if len(history) >= _PROBE_STEPS[0] and not rest.anywhere(limit[:, 0] > ceiling):
            return values[:, -1:], lanczos.vectors(vectors[:, :PROBE_WIDTH])
    return None
