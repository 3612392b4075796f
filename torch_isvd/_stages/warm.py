"""Starting from an earlier result.

Small residuals show that triplets are singular triplets, not that they are the leading ones. So a
narrow block of fresh directions searches the rest of the matrix for anything larger.
"""

import torch
from torch import Tensor

from .._linalg.blocks import combine, eps, project_out, row_norms
from .._linalg.context import Context
from .._linalg.orthonormal import ROUGH, orthonormalize
from .._linalg.small import svd
from .._matrices.base import Deflated, Matrix
from .extract import PROMISED_ERROR, value_errors
from .krylov import Bidiagonalization, remaining_error
from .plan import PROBE_WIDTH

_TARGET_ERROR = 1e-3
_PROBE_STEPS = (3, 16)  # The fewest and the most.


def joined(init: Tensor, fresh: Tensor, context: Context) -> Tensor:
    """An orthonormal basis of the earlier vectors and of as many fresh ones as fit."""
    block = torch.cat([init, fresh], dim=1)[:, : init.shape[-1]]
    return orthonormalize(block, context)[0]


def check_warm_start(
    A: Matrix, init: Tensor, tol: float | None, context: Context
) -> tuple[Tensor, bool] | None:
    """Improve `init` by one step and look for directions that it misses.

    Returns the basis, fresh directions included, and whether it has the default accuracy; or `None`
    if the search found a larger value than the k-th, or could not rule one out.
    """
    fresh = A.right(context.gaussian(PROBE_WIDTH, A.columns, A.dtype, A.device))
    basis, _ = orthonormalize(init, context, accuracy=1e-5)
    right, factor = orthonormalize(A.left(basis), context, accuracy=1e-5)
    image = A.right(right)
    _, values, turn = svd(factor)
    residuals = row_norms(combine(turn, project_out(image, basis)))
    basis, _ = orthonormalize(image, context)

    slack = PROMISED_ERROR / 2 if tol is None else min(tol, PROMISED_ERROR / 2)
    ceiling = values[:, -1] * (1 + slack) + 16 * eps(values) * values[:, 0]
    found = _probe(Deflated(A, basis), project_out(fresh, basis), ceiling, context)
    if found is None:
        return None
    beyond, directions = found
    error = value_errors(values, residuals, beyond[:, -1:])
    return torch.cat([basis, directions], dim=1), not A.anywhere(error > _TARGET_ERROR)


def _probe(
    rest: Matrix, start: Tensor, ceiling: Tensor, context: Context
) -> tuple[Tensor, Tensor] | None:
    """The leading values and vectors of `rest`, once it is clear that they stay below `ceiling`."""
    start, _ = orthonormalize(start, context, accuracy=ROUGH / 10)
    cycle = Bidiagonalization(rest, start, _PROBE_STEPS[1], context, ROUGH / 10)
    history: list[Tensor] = []
    while not cycle.is_full:
        cycle.step()
        history.append(cycle.values()[:, :1])
        if rest.anywhere(history[-1][:, 0] > ceiling):
            return None
        limit = history[-1] * (1 + remaining_error(history))
        if len(history) >= _PROBE_STEPS[0] and not rest.anywhere(limit[:, 0] > ceiling):
            return cycle.ritz()[:2]
    return None
