"""The two ways to the extreme eigenpairs: `eigh` of the whole matrix, and Lanczos."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.arrays import to_device
from ..._linalg.blocks import magnitude
from ..._linalg.context import Context
from ..._linalg.extremes import Which, extreme_pairs, scores
from ..._linalg.orthonormal import orthonormalize, straightened
from ..._linalg.small import eigh, to_double, torch_eigh
from ..._matrices.base import Matrix, Scaled
from ..._matrices.dense import Dense
from ..._matrices.hermitian import Shifted, norm_from_below
from ..._planning.attempt import Attempt
from ..._planning.options import Options, Request
from ..accuracy.goal import Goal, goal_of
from ..call import plan_call
from ..sketched.refine import Limits, refine_until
from ..sketched.refiners.base import StartingBlock
from ..sketched.solve import make_sketcher
from .finish import Eigenpairs
from .lanczos import HermitianLanczos, gaussian_start

_WARM_RANDOMNESS = 0.01  # Added to a warm start, so that it still finds what `init` lacks.
_SHIFT_STEPS = 6  # Lanczos steps that find the far end of the spectrum to about a tenth.


class EigenCall(NamedTuple):
    """What is asked of a flat batch."""

    which: Which
    options: Options
    request: Request
    context: Context

    def goal(self, A: Matrix) -> Goal:
        """Its `subspaces` says that a derivative may be taken. The span is promised in any case."""
        request = self.request._replace(derivative=True) if A.wants_gradient else self.request
        return goal_of(self.options, request, A.rows)


def by_eigh(A: Dense, call: EigenCall, *, in_double: bool) -> Eigenpairs:
    """`in_double` is the last resort, which uses LAPACK alone."""
    matrix, rank = A.to_tensor(), call.options.rank
    scale = magnitude(matrix, (1, 2)).nan_to_num(torch.nan, torch.nan)
    matrix, count = matrix / scale, min(rank + 1, A.rows)
    given, leading = (to_double(matrix), torch_eigh) if in_double else (matrix, eigh)
    values, block = extreme_pairs(given, count, call.which, leading)
    ordered, block = scores(values, call.which).to(scale), block[:, :rank].to(matrix)
    norm = norm_from_below(matrix)
    return Eigenpairs(
        straightened(block), ordered[:, :rank], 0.0, ordered[:, -1:], norm, scale[:, 0]
    )


def by_lanczos(
    A: Matrix, attempt: Attempt, call: EigenCall, init: Tensor | None, limits: Limits
) -> tuple[Eigenpairs, int]:
    """Also the number of steps. `init` is a block of earlier vectors."""
    options, context, scaled = call.options, call.context, Scaled(A)
    block, randomness = _random_start(scaled, attempt, call), 1.0
    if init is not None:
        init, block = init[:, : options.rank], block.clone()
        randomness = _WARM_RANDOMNESS
        block[:, : init.shape[1]].mul_(0 if options.is_fixed else randomness).add_(init)
        block = orthonormalize(block, context)[0]
    start = StartingBlock(block, attempt.width, None)
    lanczos = HermitianLanczos(
        scaled, start, call.goal(A), context, attempt, call.which, randomness
    )
    del block, start
    if options.is_fixed:
        lanczos.advance(limits.steps + 1)  # The first product only projects A on the start.
        assessment = lanczos.assess()
    else:
        assessment = refine_until(lanczos.assess, lanczos, attempt, limits)
    pairs, kept = assessment.pairs, slice(options.rank)
    numbers = pairs.scores[:, kept], pairs.residuals[:, kept], assessment.following, pairs.norm
    block, steps = lanczos.ritz_vectors(), lanczos.steps
    del lanczos  # Its basis is most of the memory.
    block = orthonormalize(block, context)[0]
    ordered, residuals, following, norm, converged = (
        to_device(x, A.device) for x in (*numbers, assessment.converged)
    )
    found = Eigenpairs(block, ordered, residuals, following, norm, scaled.scale[:, 0], converged)
    return found, steps


def _random_start(A: Scaled, attempt: Attempt, call: EigenCall) -> Tensor:
    """Orthonormal rows: Gaussian ones or, if the options ask for sketches, their average."""
    options, context = call.options, call.context
    if options._replace(oversample=None, refine=None).is_automatic and not options.is_paper:
        return gaussian_start(A, attempt.width, context)
    # A sketch finds the values of largest magnitude, so the far end is moved to zero first.
    start = StartingBlock(gaussian_start(A, 1, context), 1, None)
    sizes = attempt._replace(steps=_SHIFT_STEPS, capacity=_SHIFT_STEPS)
    brief = HermitianLanczos(A, start, Goal(1), context, sizes, call.which)
    brief.advance(_SHIFT_STEPS)
    shifted = Shifted(A, scores(brief.far_end(), call.which)[..., None])
    planned = plan_call(shifted, options, call.request, context)
    average = make_sketcher(shifted, attempt, planned, None).average()
    return orthonormalize(average.basis, context)[0]
