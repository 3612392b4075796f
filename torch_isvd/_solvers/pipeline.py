"""The forward computation on a flat batch: plan, and try the planned solvers in turn.

Each solver returns finished triplets that have been checked. The matrices that fail go on to the
next attempt, which for dense input is in the end a float64 SVD.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.context import Context
from .._linalg.products import checked_multiply
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.triplets import worst_residuals
from .._planning.attempt import Attempt, Route, Start
from .._planning.options import Options, Request
from .call import PlannedCall, WarmStart, plan_call
from .direct import solve_directly
from .sketched.refine import Limits
from .sketched.solve import solve_by_sketches
from .solution import Solution

# Past these, a result is returned with a warning. Only a very small `max_memory` comes near.
MAX_STEPS = 500
_MAX_STEPS_TO_TOL = 4000


Solver = Callable[[Matrix, Options, Request, WarmStart | None, Context], Solution]


def solve(
    A: Matrix,
    options: Options,
    request: Request,
    init: WarmStart | None,
    context: Context,
    tried: Route | None = None,
) -> Solution:
    """Decompose a non-empty batch, by any route but one that has been `tried` on it."""
    call = plan_call(A, options, request, context, init)
    start = None if init is None else init[call.is_transposed]
    return make_attempts(A, call, [x for x in call.attempts() if x.route is not tried], start)


def make_attempts(
    A: Matrix,
    call: PlannedCall,
    attempts: list[Attempt],
    start: Tensor | None = None,
    solution: Solution | None = None,
) -> Solution:
    """Make each attempt on the matrices that those before it left, or that `solution` left.

    `start` is the warm start's block on the short side.
    """
    if solution is not None:
        solution = _measured(A, solution, call.options)
    expected_steps = 0
    for place, attempt in enumerate(attempts):
        index, steps, fallbacks = None, 0, attempts[place + 1 :]
        if solution is not None:
            if (missed := _missed(A, solution, attempt, call.options)) is None:
                break
            steps = int(solution.field("refinement_steps")[missed].max())
            if call.options.refine is not None and steps >= call.options.refine:
                break
            # Where one iteration was slower than expected, the next would be as much slower.
            is_slow = steps > expected_steps > 0 and not attempt.route.is_direct
            if is_slow and attempt.cost * steps / expected_steps > _direct_cost(fallbacks):
                continue
            # Only a dense batch can be split.
            index = (missed if isinstance(A, Dense) else torch.ones_like(missed)).nonzero()[:, 0]
            if attempt.start is Start.RENEWED:
                start = (solution.Vh if call.is_transposed else solution.U.mH).nan_to_num(0, 0, 0)
        part = A.select(index) if index is not None and isinstance(A, Dense) else A
        init = None if start is None or attempt.start is Start.COLD else start
        init = init if init is None or index is None else init[index]
        expected_steps += attempt.steps
        with call.memory_for(attempt):
            if attempt.route.is_direct:
                result = solve_directly(call.wide(part), attempt, call, may_give_up=bool(fallbacks))
            else:
                limits = step_limits(call, fallbacks, steps)
                result = solve_by_sketches(call.wide(part), attempt, call, init, limits)
        if result is not None:
            result = _measured(part, result, call.options)
            solution = (
                result if solution is None or index is None else solution.merged(index, result)
            )
    assert solution is not None
    return as_requested(A, solution, call.options, call.request)


def step_limits(call: PlannedCall, fallbacks: list[Attempt], steps_taken: int = 0) -> Limits:
    """When to leave an iteration for the attempts that follow."""
    options = call.options
    most = MAX_STEPS if options.tol is None else _MAX_STEPS_TO_TOL
    steps = most if options.refine is None else options.refine - steps_taken
    return Limits(steps, _direct_cost(fallbacks) / call.problem.batch)


def _direct_cost(attempts: list[Attempt]) -> float:
    return next((attempt.cost for attempt in attempts if attempt.route.is_direct), math.inf)


def _measured(A: Matrix, solution: Solution, options: Options) -> Solution:
    """With the residuals for a `tol`, and with a look at the input where a result failed."""
    if options.tol is not None:  # The stopping rule's residuals leave rounding out.
        solution = solution._replace(residuals=worst_residuals(A, solution.triplets))
    if solution.converged is not None and isinstance(A, Dense) and not options.is_fixed:
        # NaN may come from an overflow or from a solver, and then another attempt can help.
        failed, finite = (~solution.converged).nonzero()[:, 0], solution.converged.clone()
        finite[failed] = A.select(failed).is_finite()
        solution = solution._replace(finite=finite)
    return solution


def _missed(A: Matrix, solution: Solution, attempt: Attempt, options: Options) -> Tensor | None:
    """Which matrices `attempt` could help, or `None` if there are none."""
    # The last resort is slow, and cannot reach a `tol` that the dtype does not allow.
    counts_tol = options.tol is not None and attempt.route is not Route.DOUBLED_SVD
    converged = _within_tol(solution, options) if counts_tol else solution.converged
    if converged is None:
        return None
    missed = ~converged & solution.field("finite")
    return missed if A.anywhere(missed) else None


def _within_tol(solution: Solution, options: Options) -> Tensor:
    assert solution.residuals is not None
    assert options.tol is not None
    return solution.field("converged") & (solution.residuals.amax(1) <= options.tol)


def as_requested(A: Matrix, solution: Solution, options: Options, request: Request) -> Solution:
    """With the fields that `request` asks for, and NaN for the matrices that are not finite."""
    if options.tol is not None:
        solution = solution._replace(converged=_within_tol(solution, options))
    elif request.info:
        solution = solution._replace(residuals=worst_residuals(A, solution.triplets))
    if solution.converged is not None or options.is_fixed or request.info:
        solution = _with_nan(solution.with_defaults() if request.info else solution, options)
    U, S, Vh = solution[:3]
    if not (request.derivative or A.wants_gradient):
        solution = solution._replace(tail_values=None)
    elif solution.tail_values is None:
        solution = solution._replace(tail_values=S.new_zeros(len(S), 1))
    if request.product:
        solution = solution._replace(product=checked_multiply(U * S[:, None], Vh))
    return solution._replace(S=torch.diag_embed(S).to(U.dtype)) if request.core else solution


def _with_nan(solution: Solution, options: Options) -> Solution:
    """A norm that overflows counts as not finite. Fixed work cannot look at the input again."""
    U, S, Vh = solution[:3]
    finite = (
        S.isfinite().all(1) if options.is_fixed else solution.field("finite") & ~S[:, 0].isinf()
    )
    factor = torch.where(finite, 1.0, torch.nan)[:, None].to(S.dtype)
    return solution._replace(
        U=U * factor[..., None],
        S=S * factor,
        Vh=Vh * factor[..., None],
        finite=finite,
        converged=finite & solution.field("converged"),
        residuals=None if solution.residuals is None else solution.residuals * factor,
    )
