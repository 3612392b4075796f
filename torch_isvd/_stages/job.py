"""One call on a flat batch, planned."""

from typing import NamedTuple

import torch

from .._linalg.context import Context
from .._linalg.precision import doubled_dtype
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._planning.costs import Access, Problem, profile_for
from .._planning.memory import device_memory
from .._planning.options import Options, Request
from .._planning.plan import Plan, make_plan
from .glance import glance
from .judge import Goal


class Job(NamedTuple):
    options: Options
    request: Request
    problem: Problem
    plan: Plan
    limit: int
    """Bytes of working memory."""
    context: Context

    def goal(self, A: Matrix) -> Goal:
        """Ask after the first product, which shows whether an operator wants a gradient."""
        derivative = self.request.derivative or A.wants_gradient
        subspaces, vectors = derivative or self.request.core, derivative and not self.request.core
        return Goal(self.options.rank, subspaces, vectors, self.options.tol, A.columns)


def plan_job(
    A: Matrix, options: Options, request: Request, context: Context, init_rank: int
) -> Job:
    problem, limit = problem_of(A), options.max_memory or device_memory(A.device)
    plan = make_plan(problem, options, limit, vectors=request.needs_vectors, init_rank=init_rank)
    if plan.wants_glance and isinstance(A, Dense) and not request.keeps_tail:
        decay, vectors = glance(A, options.rank, context), request.needs_vectors
        plan = make_plan(problem, options, limit, vectors=vectors, decay=decay)
    return Job(options, request, problem, plan, limit, context)


def problem_of(A: Matrix) -> Problem:
    if isinstance(A, Dense):
        return describe(A.shape, A.dtype, A.device, Access.ENTRIES)
    access = Access.CHEAP_PASSES if A.in_memory else Access.DEAR_PASSES
    return describe(A.shape, A.dtype, A.device, access)


def describe(
    shape: tuple[int, int, int], dtype: torch.dtype, device: torch.device, access: Access
) -> Problem:
    batch, rows, columns = shape
    profile, has_doubles = profile_for(dtype, device), doubled_dtype(dtype, device) is not None
    short, long = (rows, columns) if rows <= columns else (columns, rows)
    return Problem(batch, short, long, dtype, access, profile, has_doubles)
