"""A delete-half jackknife over the sketches.

Two disjoint halves give independent decompositions, so their difference measures the variance at
N/2 sketches whatever the integrator. The paper's central limit theorem carries that to N: a
vector's error falls as 1/√N, and a value's, being quadratic in it, as 1/N. (The delete-one
jackknife assumes an error that is linear, and overstates that of the values about twofold.)
"""

import torch
from torch import Tensor

from .._linalg.blocks import magnitude
from .._linalg.context import Context
from .._matrices.base import Matrix
from .._planning.options import Options, Request
from .._solvers.call import plan_call
from .._solvers.pipeline import MAX_STEPS, as_requested
from .._solvers.sketched.refine import Limits
from .._solvers.sketched.solve import from_average, make_sketcher
from .._solvers.solution import Solution
from .._support.progress import progress

_SPLITS = 12  # Their mean square gives a standard error to about a fifth.


def jackknife(A: Matrix, options: Options, context: Context) -> tuple[Solution, list[Tensor]]:
    """The solution from all the sketches, and the standard errors of its `U`, `S` and `Vh`."""
    call = plan_call(A, options, Request(), context)
    wide, attempt = call.wide(A), max(call.plan.attempts, key=lambda attempt: attempt.width)
    count, sketcher = call.plan.sketches, make_sketcher(wide, attempt, call, None)
    if sketcher.grouping.held < count:
        needed = count * A.batch * attempt.width * wide.rows * A.dtype.itemsize
        raise MemoryError(
            f"the jackknife holds all {count} bases, {needed} bytes, and a copy; raise max_memory "
            "or lower sketches"
        )
    bases, scores = sketcher.bases(count)

    def estimate(kept: Tensor | slice) -> Solution:
        average = sketcher.integrate(bases[:, kept], scores[:, kept])
        limits = Limits(options.refine or MAX_STEPS)
        solution = from_average(sketcher, average, attempt, call, None, limits)
        return as_requested(A, solution, options._replace(tol=None), call.request)

    solution, half = estimate(slice(None)), count // 2
    unit = magnitude(solution.S, -1)

    def aligned(kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        U, S, Vh, *_ = estimate(kept)
        phase = (U.conj() * solution.U).sum(-2, keepdim=True).sgn()  # A flipped sign is no error.
        return U * phase, S / unit, Vh * phase.mH

    variances = [torch.zeros_like(factor.real) for factor in solution[:3]]
    for _ in progress(range(_SPLITS), "resampling"):
        order = torch.randperm(count, device=A.device, generator=context.generator)
        pairs = zip(aligned(order[:half]), aligned(order[half : 2 * half]), strict=True)
        for variance, (first, second) in zip(variances, pairs, strict=True):
            variance += (first - second).abs() ** 2 / (2 * _SPLITS)
    U_error, S_error, Vh_error = (variance.sqrt() for variance in variances)
    share = half / count
    return solution, [U_error * share**0.5, S_error * share * unit, Vh_error * share**0.5]
