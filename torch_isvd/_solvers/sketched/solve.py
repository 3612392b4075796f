"""The sketched routes: sketch and integrate, refine, judge, extract."""

import torch
from torch import Tensor

from ..._linalg.context import Context
from ..._linalg.orthonormal import orthonormalize
from ..._matrices.base import Matrix, Scaled
from ..._planning.attempt import Attempt, Route, Start
from ..._planning.memory import sketch_grouping
from ..accuracy.stopping import Search
from ..extract import from_any_basis, from_image, from_refined_block, straightened
from ..found import Found
from ..growth import grow
from ..job import Job
from .refine import Limits, refine, verdict_on
from .refiners.base import Refiner
from .refiners.lanczos import Lanczos
from .refiners.subspace import Subspace
from .sketch import Average, Sketcher


def decompose_by_sketches(
    A: Matrix, attempt: Attempt, job: Job, init: Tensor | None, limits: Limits
) -> Found:
    """`init` is a block of earlier left vectors, unless the attempt starts cold."""
    init = None if init is None else init[:, : job.options.rank]
    is_shared = init is not None and attempt.start is not Start.CHECKED
    width = attempt.width - (init.shape[1] if init is not None and is_shared else 0)
    if attempt.start is Start.CHECKED:  # A restart would mix the frozen rows with the others.
        limits = limits._replace(steps=(attempt.capacity - job.options.rank) // width)
    sketcher = make_sketcher(A, max(width, 1), job)
    return from_average(sketcher, sketcher.average(), attempt, job, init, limits)


def make_sketcher(A: Matrix, width: int, job: Job) -> Sketcher:
    scaled, options = Scaled(A), job.options
    if options.sampling == "columns":  # The scale needs a product with a random row.
        scaled.right(job.context.gaussian(1, A.columns, A.dtype))
    problem, fills_limit = job.problem._replace(batch=A.batch), options.max_memory is not None
    grouping = sketch_grouping(
        problem, width, job.plan.sketches, job.limit, fills_limit=fills_limit
    )
    return Sketcher(scaled, width, job.plan, grouping, options, job.context)


def from_average(
    sketcher: Sketcher,
    average: Average,
    attempt: Attempt,
    job: Job,
    init: Tensor | None,
    limits: Limits,
) -> Found:
    """Everything after integration."""
    A, options, context = sketcher.A, job.options, job.context
    assert isinstance(A, Scaled)
    assert A.scale is not None
    refiner, search = _refiner(A, average, attempt, job, init)
    if attempt.route is Route.PAPER:
        found = Found(from_any_basis(A, refiner.start, options.rank, context), False)
    elif options.is_fixed:
        refiner.advance(attempt.first_steps)
        found = Found(from_refined_block(A, refiner.best_block(), options.rank, context), False)
    else:
        if job.rule is not None and isinstance(refiner, Lanczos):
            verdict, all_passed, ceiling = grow(refiner, search, attempt, job, limits)
        else:
            (verdict, all_passed), ceiling = refine(refiner, search, attempt, limits), None
        Uh = straightened(refiner.ritz_vectors())
        triplets = from_image(Uh, refiner.ritz_image(Uh), context)
        found = Found(triplets, all_passed or verdict.converged, ceiling=ceiling)
        found.tail_values = verdict.following[:, None]
    found.integration_steps, found.refinement_steps = average.steps, refiner.steps
    if options.is_fixed and (job.request.info or options.tol is not None):
        # The verdict is on the basis before its last product, so it may be falsely false.
        refiner.advance(0 if refiner.steps else 1)
        found.converged = verdict_on(refiner, search).converged
    found.triplets = found.triplets._replace(S=found.triplets.S * A.scale[:, 0])
    return found


def _refiner(
    A: Scaled, average: Average, attempt: Attempt, job: Job, init: Tensor | None
) -> tuple[Refiner, Search]:
    context, options, start, known = job.context, job.options, average.basis, None
    is_gaussian = options.sampling == "gaussian" and not options.is_paper
    unseen = average.score.square()[:, None] if is_gaussian else None
    # An attempt is renewed only after a wide block has found every copy of each value.
    width = attempt.width if attempt.start is Start.RENEWED else start.shape[1]
    search, goal = Search(width, A.rows, unseen), job.goal(A)
    if init is not None and attempt.start is Start.CHECKED:
        known = orthonormalize(init, context)[0]
    elif init is not None:
        start = orthonormalize(torch.cat([init, start], dim=1)[:, : attempt.width], context)[0]
    else:
        start = _tidied(start, job, context)
    if attempt.route is Route.SUBSPACE:
        return Subspace(A, start, goal, context), search
    return Lanczos(A, start, goal, context, attempt, known), search


def _tidied(average: Tensor, job: Job, context: Context) -> Tensor:
    """The average, orthonormal to rounding. Two Gaussian sketches leave it nearly so already."""
    is_close = job.plan.sketches <= 2 and job.options.sampling == "gaussian"
    if is_close and job.options.integrator_name is None and not context.reads_freely:
        return straightened(average)
    return orthonormalize(average, context)[0]
