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
from .._progress import progress
from .options import Options
from .pipeline import Outcome, Run, conclude
from .plan import Route, plan_route

_SPLITS = 12


def jackknife(A: Matrix, options: Options, context: Context) -> tuple[Outcome, list[Tensor]]:
    """The outcome from all the sketches, and the standard errors of its `U`, `S` and `Vh`."""
    tall = A.rows > A.columns
    wide = A.adjoint() if tall else A
    route = Route.PAPER if options.is_paper else Route.KRYLOV
    run = Run(wide, plan_route(route, wide.rows, wide.columns, options), options, context)
    count, sketcher = run.plan.sketches, run.sketcher(run.A, run.plan)
    if run.budget.held < count:
        needed = count * A.batch * run.plan.width * wide.rows * A.dtype.itemsize
        raise MemoryError(
            f"the jackknife holds all {count} bases, {needed} bytes, and a copy; raise max_memory "
            "or lower sketches"
        )
    bases, scores = sketcher.bases(count)

    def estimate(kept: Tensor | slice) -> Outcome:
        basis, _, steps = sketcher.integrate(bases[:, kept], scores[:, kept])
        found = run.refine(basis, steps)
        found = found._replace(triplets=found.triplets.adjoint()) if tall else found
        return conclude(A, found, options, direct=False, measure=False)

    outcome, half = estimate(slice(None)), count // 2
    unit = magnitude(outcome.S, -1)

    def aligned(kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        U, S, Vh, *_ = estimate(kept)
        phase = (U.conj() * outcome.U).sum(-2, keepdim=True).sgn()  # A flipped sign is no error.
        return U * phase, S / unit, Vh * phase.mH

    variances = [torch.zeros_like(factor.real) for factor in outcome[:3]]
    for _ in progress(range(_SPLITS), "resampling"):
        order = torch.randperm(count, device=A.device, generator=context.generator)
        pairs = zip(aligned(order[:half]), aligned(order[half : 2 * half]), strict=True)
        for variance, (first, second) in zip(variances, pairs, strict=True):
            variance += (first - second).abs() ** 2 / (2 * _SPLITS)
    U_error, S_error, Vh_error = (variance.sqrt() for variance in variances)
    share = half / count
    return outcome, [U_error * share**0.5, S_error * share * unit, Vh_error * share**0.5]
