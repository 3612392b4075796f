"""One call on a flat batch, planned."""

import math
from typing import NamedTuple

import torch

from .._linalg.context import Context
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._planning.attempt import Attempt, Glimpse
from .._planning.candidates import Candidates
from .._planning.costs import Access, Problem, profile_for
from .._planning.memory import device_memory, fitted
from .._planning.options import Options, Request
from .._planning.plan import Plan, make_plan
from .._planning.rank_rule import RankRule
from .._support.precision import doubled_dtype
from .accuracy.goal import Goal
from .glance import glance


class Job(NamedTuple):
    options: Options
    request: Request
    problem: Problem
    plan: Plan
    limit: int
    """Bytes of working memory."""
    context: Context
    rule: RankRule | None = None
    """It decides the rank. That of `options` is then a guess."""

    def goal(self, A: Matrix, rank: int | None = None) -> Goal:
        """Ask after the first product, which shows whether an operator wants a gradient."""
        derivative = self.request.derivative or A.wants_gradient
        subspaces, vectors = derivative or self.request.core, derivative and not self.request.core
        return Goal(rank or self.options.rank, subspaces, vectors, self.options.tol, A.columns)

    def attempts(self, after: Attempt | None = None) -> list[Attempt]:
        """Those of the plan, or those that can finish what `after` left in another plan."""
        attempts = [
            x for x in self.plan.attempts if x.route.is_direct or not self.request.keeps_tail
        ]
        if after is None:
            return attempts
        tried, rank = after.route if after.route.is_direct else None, self.options.rank
        return [
            x for x in attempts if x.route is not tried and not (x.is_split or 0 < x.width < rank)
        ]

    def settled(self, rank: int) -> "Job":
        """The job without its rule."""
        fixed = self._replace(rule=None, options=self.options._replace(rank=rank))
        return fixed.at_rank(rank) or fixed

    def assuming(self, glimpse: Glimpse) -> "Job":
        """The job, with what later plans should take the spectrum to be."""
        candidates = self.plan.candidates._replace(glimpse=glimpse)
        return self._replace(plan=self.plan._replace(candidates=candidates))

    def at_rank(self, rank: int) -> "Job | None":
        """The job planned again for a cold start, or `None` if that rank does not fit in memory."""
        options, glimpse = self.options._replace(rank=rank), self.plan.candidates.glimpse
        vectors, may_grow = self.request.needs_vectors, self.rule is not None
        try:
            plan = make_plan(
                self.problem,
                options,
                self.limit,
                vectors=vectors,
                glimpse=glimpse,
                may_grow=may_grow,
            )
        except MemoryError:
            return None
        return self._replace(options=options, plan=plan)

    def affordable(self, attempt: Attempt, rank: int) -> int:
        """`rank` if a direct `attempt` has the memory for it, and else the first guess."""
        fits = fitted(attempt, self.problem, rank, self.plan.sketches, self.limit) is not None
        return rank if fits else self.options.rank

    def grown(self, attempt: Attempt, rank: int) -> Attempt | None:
        """Lanczos at the width of `attempt` for another rank, if that fits in memory."""
        onward = self._candidates(rank).narrow_lanczos(attempt.width, is_split=attempt.is_split)
        onward = onward._replace(keeps_images=attempt.keeps_images)
        return fitted(onward, self.problem, rank, self.plan.sketches, self.limit)

    def direct_cost(self, rank: int) -> float:
        """Of the plan's first direct attempt, at another rank."""
        is_planned = any(attempt.route.is_direct for attempt in self.plan.attempts)
        return self._candidates(rank).direct()[0].cost if is_planned else math.inf

    def _candidates(self, rank: int) -> Candidates:
        return self.plan.candidates._replace(options=self.options._replace(rank=rank))


def plan_job(
    A: Matrix,
    options: Options,
    request: Request,
    context: Context,
    init_rank: int,
    rule: RankRule | None = None,
) -> Job:
    problem, limit = problem_of(A), options.max_memory or device_memory(A.device)
    rule = None if options.is_fixed else rule
    vectors, may_grow = request.needs_vectors, rule is not None
    plan = make_plan(
        problem, options, limit, vectors=vectors, init_rank=init_rank, may_grow=may_grow
    )
    if plan.wants_glance and isinstance(A, Dense) and not request.keeps_tail:
        glimpse = glance(A, options.rank, context)
        plan = make_plan(
            problem, options, limit, vectors=vectors, glimpse=glimpse, may_grow=may_grow
        )
    return Job(options, request, problem, plan, limit, context, rule)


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
