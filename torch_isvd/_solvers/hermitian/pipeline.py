"""Plan, and try the planned eigensolvers in turn, each on the matrices that the last one left.

The result is a `Solution` as `finish.py` describes it.
"""

import math

import torch
from torch import Tensor

from ..._linalg.blocks import flat, slices
from ..._linalg.context import Context
from ..._linalg.extremes import Which
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.hermitian import dense_hermitian, exactly_hermitian
from ..._planning.attempt import Attempt, Route
from ..._planning.hermitian import hermitian_attempts
from ..._planning.memory import chunk_size, device_memory, working_bytes
from ..._planning.options import Options, Request
from ..._planning.problem import Problem, dense_problem, problem_of
from ..sketched.refine import Limits
from ..solution import Solution, joined
from .finish import finish
from .lanczos import STRIDE
from .solvers import EigenCall, by_eigh, by_lanczos

# The small end of a Laplacian's spectrum can take thousands of steps, since its gaps are so narrow
# beside ‖A‖. Past this many, the result is returned with a warning.
_MAX_STEPS = 5000


def solve_dense(
    A: Tensor, which: Which, options: Options, request: Request, init: Tensor | None
) -> Solution:
    """For a non-empty `(*, n, n)` tensor, in its batch shape. `init` is a flat batch of blocks."""
    matrices, problem, parts = flat(A), dense_problem(A), []
    attempts = _attempts(problem._replace(batch=1), which, options, A.device, init)
    usual = (x for x in attempts if x.route is not Route.DOUBLED_SVD)
    working = max(working_bytes(x, problem, options.rank, 1) for x in usual)
    for part in slices(len(matrices), chunk_size(problem, working, _limit(options, A.device))):
        context = Context(options.seed, A.device, adaptive=not options.is_fixed)
        call = EigenCall(which, options, request, context)
        start = None if init is None else init[part]
        parts.append(solve(dense_hermitian(matrices[part], context), call, start))
    return joined(parts).unflattened(A.shape[:-2])


def solve(A: Matrix, call: EigenCall, init: Tensor | None) -> Solution:
    """For a non-empty flat batch that is Hermitian. A matrix that is not finite gets NaN."""
    attempts = _attempts(problem_of(A), call.which, call.options, A.device, init)
    most = _MAX_STEPS if call.options.refine is None else call.options.refine
    solution = _make_attempt(A, attempts, call, init, most)
    for place in range(1, len(attempts)):
        missed = solution.field("finite") & ~solution.field("converged")
        if not A.anywhere(missed):
            break
        steps = most - A.agree(solution.field("refinement_steps").max())
        if steps < attempts[place].first_steps:
            continue
        # Only a dense batch can be split.
        index = (missed if isinstance(A, Dense) else torch.ones_like(missed)).nonzero()[:, 0]
        part = A.select(index) if isinstance(A, Dense) else A
        solution = solution.merged(index, _make_attempt(part, attempts[place:], call, None, steps))
    factor = torch.where(solution.field("finite"), 1.0, torch.nan)[:, None].to(solution.S.dtype)
    return solution._replace(U=solution.U.mul_(factor[..., None]), S=solution.S * factor)


def _make_attempt(
    A: Matrix, attempts: tuple[Attempt, ...], call: EigenCall, init: Tensor | None, steps: int
) -> Solution:
    """The first of `attempts`. The others say when an iteration is no longer worth its cost."""
    attempt, which = attempts[0], call.which
    if not attempt.route.is_direct:
        fallback = next((x.cost for x in attempts if x.route.is_direct), math.inf) / A.batch
        found, taken = by_lanczos(A, attempt, call, init, Limits(steps, fallback, STRIDE))
        solution = finish(A, found, which, call.goal(A))
        counts = torch.full((A.batch,), taken, device=A.device)
        return solution._replace(refinement_steps=counts)
    assert isinstance(A, Dense)
    in_double, size = attempt.route is Route.DOUBLED_SVD, A.batch
    if in_double:  # It takes as many matrices at once as fit.
        working = working_bytes(attempt, problem_of(A), call.options.rank, 1)
        size = _limit(call.options, A.device) // working
    groups = (exactly_hermitian(A.select(part)) for part in slices(A.batch, size))
    goal = call.goal(A)
    return joined([finish(x, by_eigh(x, call, in_double=in_double), which, goal) for x in groups])


def _attempts(
    problem: Problem, which: Which, options: Options, device: torch.device, init: Tensor | None
) -> tuple[Attempt, ...]:
    plain, limit = options._replace(seed=0, integrator_settings=()), _limit(options, device)
    both_ends, is_warm = which == "magnitude", init is not None
    return hermitian_attempts(problem, plain, limit, both_ends=both_ends, is_warm=is_warm)


def _limit(options: Options, device: torch.device) -> int:
    return options.max_memory or device_memory(device)
