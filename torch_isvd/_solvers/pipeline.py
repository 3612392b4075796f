"""The decomposition of a flat batch, from top to bottom."""

import math

from torch import Tensor

from .._linalg.context import Context
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._planning.attempt import Attempt, Route, Start
from .._planning.options import Options, Request
from .._planning.rank_rule import RankRule
from .direct import decompose_directly
from .extract import worst_residuals
from .found import Found
from .growth import Outgrown
from .job import Job, plan_job
from .sketched.refine import Limits
from .sketched.solve import decompose_by_sketches

# Past these, a result is returned with a warning. Only a very small `max_memory` comes near.
MAX_STEPS = 500
_MAX_STEPS_TO_TOL = 4000


def decompose(
    A: Matrix,
    options: Options,
    request: Request,
    init: tuple[Tensor, Tensor] | None,
    context: Context,
    rule: RankRule | None = None,
) -> Found:
    """Decompose a non-empty batch, from the blocks `Uh, Vh` in `init` if given.

    With a `rule`, the rank of `options` is only a first guess.
    """
    transposes = is_transposed(A, by_memory=not (options.is_paper or request.keeps_tail))
    A, start = A.adjoint() if transposes else A, None if init is None else init[transposes]
    job = plan_job(A, options, request, context, 0 if start is None else start.shape[1], rule)
    while True:
        try:
            found = _follow_plan(A, job, start)
            break
        except Outgrown as outgrown:
            job = outgrown.job

    if job.rule is not None and found.ceiling is None:
        found.ceiling = found.triplets.S[:, -1:].clone()
    if request.info and found.residuals is None:
        found.residuals = worst_residuals(A, found.triplets)
    if transposes:
        found.triplets = found.triplets.adjoint()
    return found


def _follow_plan(A: Matrix, job: Job, start: Tensor | None) -> Found:
    """Make each attempt on the matrices that those before it left."""
    options, attempts = job.options, job.attempts()
    found, rest, steps = None, None, 0  # `rest` indexes the matrices left; `None` is all of them.
    while attempts:
        attempt, *attempts = attempts
        if found is not None and attempt.start is Start.RENEWED:
            start = found.triplets.Uh
        limits = _limits(job, attempts, steps)
        result = _try(A, rest, attempt, job, start, limits, is_last=not attempts)
        if result is None:
            continue
        found = result if found is None else found.merged(rest, result)
        missed = None if options.is_fixed else _missed(A, found, attempt)
        if missed is None or attempt.route in (Route.DOUBLED_GRAM, Route.SVD):
            break
        rest = missed.nonzero()[:, 0] if isinstance(A, Dense) else None  # Only it can be split.
        steps = int(found.each(found.refinement_steps)[missed].max())
        if options.refine is not None and steps >= options.refine:
            break
        if job.rule is not None:  # The rank has been chosen, and the fallbacks must suit it.
            job = job.settled(found.triplets.S.shape[1])
            attempts = job.attempts(after=attempt)
    assert found is not None
    return found


def is_transposed(A: Matrix, *, by_memory: bool) -> bool:
    """As in the paper, bases live on the short side.

    A square matrix may go `by_memory`, to the side on which a product with G reads it only once.
    """
    if A.rows == A.columns and isinstance(A, Dense) and by_memory:
        return A.is_row_major
    return A.rows > A.columns


def _try(
    A: Matrix,
    rest: Tensor | None,
    attempt: Attempt,
    job: Job,
    init: Tensor | None,
    limits: Limits,
    *,
    is_last: bool,
) -> Found | None:
    """`attempt` on the matrices at `rest`, or `None` if it gave up on them all."""
    init = None if attempt.start is Start.COLD else init
    if rest is not None:
        assert isinstance(A, Dense)
        A, init = A.select(rest), None if init is None else init[rest]
    if attempt.route.is_direct:
        assert isinstance(A, Dense)
        found = decompose_directly(A, attempt, job, may_give_up=not is_last)
    elif attempt.is_split:
        assert isinstance(A, Dense)
        found = decompose_by_sketches(A.with_split_products(), attempt, job, init, limits)
    else:
        found = decompose_by_sketches(A, attempt, job, init, limits)
    if found is not None and job.options.tol is not None:
        # The judge's residuals leave rounding out, so these are measured.
        found.residuals = worst_residuals(A, found.triplets)
        found.converged = (found.residuals.amax(1) <= job.options.tol) & found.converged
    return found


def _limits(job: Job, fallbacks: list[Attempt], steps_taken: int) -> Limits:
    """When to leave an attempt for those that follow."""
    options = job.options
    most = MAX_STEPS if options.tol is None else _MAX_STEPS_TO_TOL
    steps = most if options.refine is None else options.refine - steps_taken
    direct = (attempt.cost for attempt in fallbacks if attempt.route.is_direct)
    return Limits(steps, next(direct, math.inf) / job.problem.batch)


def _missed(A: Matrix, found: Found, attempt: Attempt) -> Tensor | None:
    """Which matrices another attempt could help, or `None` if there are none."""
    if found.converged is True:
        return None
    missed = ~found.each(found.converged)
    if not A.anywhere(missed):
        found.converged = True
        return None
    if attempt.route is not Route.GRAM:  # There, NaN may only mean that a square overflowed.
        missed &= found.triplets.S.isfinite().all(1)
    return missed if A.anywhere(missed) else None
