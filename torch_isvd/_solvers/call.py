"""One call on a flat batch, with its plan."""

import contextlib
from typing import NamedTuple

from torch import Tensor

from .._kernels import cuts
from .._linalg.context import Context
from .._matrices.base import Matrix
from .._matrices.dense import Dense, is_transposed
from .._planning.attempt import Attempt
from .._planning.memory import device_memory, working_bytes
from .._planning.options import Options, Request
from .._planning.plan import Plan, make_plan, replanned
from .._planning.problem import Problem, problem_of
from .._planning.spectrum import probe_spectrum
from .accuracy.goal import Goal, goal_of

WarmStart = tuple[Tensor, Tensor]
"""The blocks `Uh, Vh` of an earlier result."""


class PlannedCall(NamedTuple):
    options: Options
    request: Request
    plan: Plan
    context: Context
    is_transposed: bool
    """Whether the solvers work on Aᴴ. They always see a matrix that is at least as wide as tall."""

    @property
    def problem(self) -> Problem:
        return self.plan.candidates.problem

    def wide(self, A: Matrix) -> Matrix:
        """The caller's A as the solvers see it."""
        return A.adjoint() if self.is_transposed else A

    def goal(self, A: Matrix) -> Goal:
        """Ask after the first product, which shows whether an operator wants a gradient."""
        request = self.request._replace(derivative=True) if A.wants_gradient else self.request
        return goal_of(self.options, request, A.columns)

    def memory_for(self, attempt: Attempt) -> contextlib.AbstractContextManager[None]:
        """In this block, the kernels' partial results take only what `attempt` leaves free."""
        if self.options.max_memory is None:
            return contextlib.nullcontext()
        each = working_bytes(attempt, self.problem, self.options.rank, self.plan.sketches)
        return cuts.within(self.plan.limit - self.problem.batch * each)

    def attempts(self) -> list[Attempt]:
        """Only a direct route can return the discarded vectors."""
        attempts = self.plan.attempts
        return [x for x in attempts if x.route.is_direct or not self.request.keeps_tail]


def plan_call(
    A: Matrix,
    options: Options,
    request: Request,
    context: Context,
    init: WarmStart | None = None,
    *,
    may_grow: bool = False,
) -> PlannedCall:
    """`may_grow` says that the rank is only a first guess."""
    limit = options.max_memory or device_memory(A.device)
    plan = make_plan(
        problem_of(A),
        options,
        limit,
        vectors=request.needs_vectors,
        init_rank=0 if init is None else init[0].shape[1],
        may_grow=may_grow,
    )
    transposes = is_transposed(A, by_memory=not (options.is_paper or request.keeps_tail))
    if plan.wants_probe and isinstance(A, Dense) and not request.keeps_tail:
        guess = probe_spectrum(A.adjoint() if transposes else A, options.rank, context)
        plan = replanned(plan, guess=guess)
    return PlannedCall(options, request, plan, context, transposes)
