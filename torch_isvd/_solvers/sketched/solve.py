"""The sketched solver: sketch and integrate, refine, extract, check."""

import torch
from torch import Tensor

from ..._linalg.arrays import to_device
from ..._linalg.orthonormal import orthonormalize, straightened, suits_row_kernel
from ..._matrices.base import Matrix, Scaled
from ..._matrices.dense import Dense
from ..._matrices.low_precision import with_low_precision
from ..._matrices.triplets import Triplets
from ..._planning.attempt import Attempt, Route, Start
from ..._planning.memory import sketch_grouping
from ..accuracy.check import Evidence
from ..accuracy.stopping import Assessment
from ..call import PlannedCall
from ..finish import finish, from_image
from ..solution import Solution
from .extract import from_any_basis, from_refined_block
from .refine import Limits, assess_refiner, refine
from .refiners.base import Refiner, StartingBlock
from .refiners.lanczos import Lanczos
from .refiners.subspace import Subspace
from .sketch import Average, Sketcher


def solve_by_sketches(
    A: Matrix, attempt: Attempt, call: PlannedCall, init: Tensor | None, limits: Limits
) -> Solution:
    """`init` is a block of earlier left vectors, unless the attempt starts cold."""
    sketcher = make_sketcher(A, attempt, call, init)
    return from_average(sketcher, sketcher.average(), attempt, call, init, limits)


def make_sketcher(A: Matrix, attempt: Attempt, call: PlannedCall, init: Tensor | None) -> Sketcher:
    options, width = call.options, attempt.width
    if init is not None and attempt.start is not Start.CHECKED:  # It shares the block.
        width = max(width - min(init.shape[1], options.rank), 1)
    context = call.context if attempt.is_guarded else call.context.unguarded()
    scaled = Scaled(
        with_low_precision(A) if attempt.is_low_precision and isinstance(A, Dense) else A
    )
    if options.sampling == "columns":  # The scale needs a product with a random row.
        scaled.right(context.gaussian(1, A.columns, A.dtype))
    problem, fills_limit = call.problem._replace(batch=A.batch), options.max_memory is not None
    grouping = sketch_grouping(
        problem, width, call.plan.sketches, call.plan.limit, fills_limit=fills_limit
    )
    return Sketcher(scaled, width, call.plan, grouping, options, context)


def from_average(
    sketcher: Sketcher,
    average: Average,
    attempt: Attempt,
    call: PlannedCall,
    init: Tensor | None,
    limits: Limits,
) -> Solution:
    """Everything after integration."""
    if call.options.is_fixed:
        return _by_fixed_work(sketcher, average, attempt, call, init)
    refiner = make_refiner(sketcher, average, attempt, call, init)
    if attempt.start is Start.CHECKED:  # A restart would mix the frozen rows with the others.
        limits = limits._replace(steps=(attempt.capacity - call.options.rank) // attempt.width)
    return from_refiner(refiner, refine(refiner, attempt, limits), average, call)


def make_refiner(
    sketcher: Sketcher, average: Average, attempt: Attempt, call: PlannedCall, init: Tensor | None
) -> Refiner:
    A, context, options, known = sketcher.A, sketcher.context, call.options, None
    if init is not None and attempt.start is Start.CHECKED:
        block, known = average.basis, orthonormalize(init[:, : options.rank], context)[0]
    else:
        block = _first_block(sketcher, average, attempt, init)
    is_gaussian = options.sampling == "gaussian" and not options.is_paper
    # An attempt is renewed only after a wide block has found every copy of each value.
    width = attempt.width if attempt.start is Start.RENEWED else average.basis.shape[1]
    start = StartingBlock(block, width, average.score.square()[:, None] if is_gaussian else None)
    if attempt.route is Route.SUBSPACE:
        return Subspace(A, start, call.goal(A), context)
    return Lanczos(A, start, call.goal(A), context, attempt, known)


def from_refiner(
    refiner: Refiner, assessment: Assessment, average: Average, call: PlannedCall
) -> Solution:
    """The solution from the Ritz vectors that `assessment` is about."""
    A, context, Uh = refiner.A, refiner.context, refiner.ritz_vectors()
    # An unguarded basis may be too far from orthonormal for a step of first order.
    is_close = context.breakdowns is None and not suits_row_kernel(Uh)
    Uh = straightened(Uh) if is_close else orthonormalize(Uh, context)[0]
    triplets = from_image(Uh, refiner.ritz_image(Uh), context)
    reported = to_device(assessment.estimate.squares.clip(min=0) ** 0.5, A.device) * A.scale[:, 0]
    evidence = Evidence(assessment.converged, reported, rounding=A.rounding)
    solution = _finish(A, triplets, evidence, (average.steps, refiner.steps), call)
    if call.goal(A).subspaces:
        solution = solution._replace(tail_values=to_device(assessment.following[:, None], A.device))
    return solution


def _by_fixed_work(
    sketcher: Sketcher, average: Average, attempt: Attempt, call: PlannedCall, init: Tensor | None
) -> Solution:
    A, context, options = sketcher.A, sketcher.context, call.options
    is_assessed, converged, steps = call.request.info or options.tol is not None, None, 0
    if is_assessed or not options.is_paper:
        refiner = make_refiner(sketcher, average, attempt, call, init)
        refiner.advance(attempt.first_steps)
        steps = refiner.steps
    if options.is_paper:
        block = _first_block(sketcher, average, attempt, init)
        triplets = from_any_basis(A, block, options.rank, context)
    else:
        triplets = from_refined_block(A, refiner.best_block(), options.rank, context)
    if is_assessed:
        # This assesses the basis before its last product, so an accurate result may fail it.
        refiner.advance(0 if steps else 1)
        converged = assess_refiner(refiner).converged
    return _finish(A, triplets, Evidence(converged), (average.steps, steps), call)


def _finish(
    A: Scaled, triplets: Triplets, evidence: Evidence, steps: tuple[Tensor, int], call: PlannedCall
) -> Solution:
    """`triplets` are those of the scaled A. `steps` counts integration and refinement."""
    solution = finish(A.inner, triplets._replace(S=triplets.S * A.scale[:, 0]), call, evidence)
    if solution.converged is None and not call.request.info and call.options.tol is None:
        return solution
    return solution._replace(
        finite=A.scale[:, 0, 0].isfinite(),
        integration_steps=steps[0],
        refinement_steps=torch.full_like(steps[0], steps[1]),
    )


def _first_block(
    sketcher: Sketcher, average: Average, attempt: Attempt, init: Tensor | None
) -> Tensor:
    """The average after the rows of `init`, orthonormal to rounding."""
    options, context = sketcher.options, sketcher.context
    if init is not None:
        both = torch.cat([init[:, : options.rank], average.basis], dim=1)
        return orthonormalize(both[:, : attempt.width], context)[0]
    if average.is_orthonormal:
        return average.basis
    # The average of two Gaussian sketches is nearly orthonormal already.
    is_close = sketcher.plan.sketches <= 2 and options.sampling == "gaussian"
    is_close &= options.integrator_name is None and attempt.is_guarded
    if is_close and not context.reads_are_cheap:
        return straightened(average.basis)
    return orthonormalize(average.basis, context)[0]
