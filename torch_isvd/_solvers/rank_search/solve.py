"""The counterparts of `pipeline.solve` and `batches.solve_dense` for a `Request.rule`."""

import torch
from torch import Tensor

from ..._linalg.blocks import flat
from ..._linalg.context import Context
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._planning.attempt import Attempt, Route, Start
from ..._planning.options import Options, Request
from ..._planning.rank_rule import RankRule
from .. import pipeline
from ..batches import chunks, solve_chunk
from ..call import PlannedCall, WarmStart, plan_call
from ..direct import direct_solver
from ..sketched.refiners.lanczos import Lanczos
from ..sketched.solve import from_refiner, make_refiner, make_sketcher
from ..solution import Solution, joined
from .growth import FIRST_VALUES, grow
from .replanning import attempts_after, fits, replanned_at, with_rank


def solve_dense(A: Tensor, options: Options, request: Request, init: WarmStart | None) -> Solution:
    """Each chunk starts from the highest rank so far. Those that stopped lower are done again."""
    matrices, rule = flat(A), request.rule
    assert rule is not None
    parts, highest = chunks(matrices, options, request), 0
    solutions: dict[int, Solution] = {}
    while behind := [
        i for i in range(len(parts)) if i not in solutions or solutions[i].U.shape[2] < highest
    ]:
        for index in behind:
            own = request._replace(rule=rule.for_matrices(parts[index], highest))
            guess = options._replace(rank=highest or options.rank)
            solutions[index] = solve_chunk(solve, matrices, parts[index], guess, own, init)
            highest = solutions[index].U.shape[2]
    return joined(list(solutions.values())).unflattened(A.shape[:-2])


def solve(
    A: Matrix, options: Options, request: Request, init: WarmStart | None, context: Context
) -> Solution:
    """The rank of `options` is only a first guess, except for fixed work, which keeps it."""
    assert request.rule is not None
    call = plan_call(A, options, request, context, init, may_grow=not options.is_fixed)
    start = None if init is None else init[call.is_transposed]
    attempts = call.attempts()
    result: Solution | PlannedCall | None = None
    while not isinstance(result, Solution):
        attempt, *fallbacks = attempts
        if options.is_fixed or attempt.route in (Route.SUBSPACE, Route.DOUBLED_SVD):
            return _with_bound(pipeline.make_attempts(A, call, attempts, start))
        with call.memory_for(attempt):
            if attempt.route.is_direct:
                result = _directly(call.wide(A), attempt, call, request.rule, bool(fallbacks))
            else:
                result = _by_lanczos(call.wide(A), attempt, call, start, fallbacks)
        if isinstance(result, PlannedCall):
            call, fallbacks = result, result.attempts()
        attempts = fallbacks
    bound, rank = result.upper_bound, result.S.shape[1]
    if bound is not None and result.converged is not None:  # It says nothing of those that failed.
        bound = bound.where(result.converged[:, None], torch.inf)
    call = replanned_at(call, rank, may_grow=False) or with_rank(call, rank)
    solution = pipeline.make_attempts(A, call, attempts_after(attempt, call), None, result)
    return _with_bound(solution, bound)


def _with_bound(solution: Solution, bound: Tensor | None = None) -> Solution:
    """In any case, no discarded value is above the last kept one."""
    last = solution.S.flatten(1)[:, -1:].real
    return solution._replace(upper_bound=last.clone() if bound is None else bound.fmin(last))


def _directly(
    A: Matrix, attempt: Attempt, call: PlannedCall, rule: RankRule, may_give_up: bool
) -> Solution | None:
    """The rank comes from as few of the leading values as will do."""
    assert isinstance(A, Dense)
    solver, count = direct_solver(A, attempt, call), max(FIRST_VALUES, call.options.rank + 1)
    while (rank := rule.settled_rank(solver.values(min(count, A.rows)))) is None:
        count += max(count * 2 // 3, A.rows // 8)  # Beside a large reduction, values cost little.
    rank = (
        max(rank, rule.least) if fits(attempt, call, max(rank, rule.least)) else call.options.rank
    )
    solution = solver.solve(with_rank(call, rank), may_give_up=may_give_up)
    if solution is None or rank == A.rows:
        return solution
    values = solver.values(rank + 1)
    return solution._replace(upper_bound=torch.hypot(values[:, -1:], solver.noise * values[:, :1]))


def _by_lanczos(
    A: Matrix, attempt: Attempt, call: PlannedCall, start: Tensor | None, fallbacks: list[Attempt]
) -> Solution | PlannedCall:
    """The solution, or a call that is cheaper than going on at the rank that is now expected."""
    init = None if attempt.start is Start.COLD else start
    sketcher = make_sketcher(A, attempt, call, init)
    average = sketcher.average()
    refiner = make_refiner(sketcher, average, attempt, call, init)
    assert isinstance(refiner, Lanczos)
    grown = grow(refiner, attempt, call, pipeline.step_limits(call, fallbacks))
    if isinstance(grown, PlannedCall):
        return grown
    solution = from_refiner(refiner, grown.assessment, average, with_rank(call, refiner.goal.rank))
    return solution._replace(upper_bound=grown.upper_bound)
