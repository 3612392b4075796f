"""The direct routes: the whole short side is factored, with no sketch and no iteration."""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import eps, magnitude, tiny
from .._linalg.chained import factor_in_one_pass
from .._linalg.context import Context
from .._linalg.products import SKINNY_SUM, is_skinny
from .._linalg.small import Eigenproblem, eigh, svd
from .._matrices.base import Scaled
from .._matrices.dense import Dense
from .._planning.attempt import Attempt, Route
from .._planning.costs import CLEAN_SVD_SIDE
from .._support.precision import doubled_dtype
from .accuracy.goal import Goal
from .accuracy.rounding import resolves, resolves_cut, surely_resolves
from .extract import Triplets, from_image
from .found import Found
from .growth import direct_rank
from .job import Job
from .sketched.refiners.base import EIGH_NOISE

_GRAM_NOISE = 1.0  # Forming G adds about this many rounding errors of its norm, in two-level sums.
_SKINNY_NOISE = 1 / 40  # And this many for each term of a skinny sum, on integer data at worst.
_CLEAN_ERRORS = 30  # Right vectors are left as they are if their skew is at most this many errors.


class _Factors(NamedTuple):
    found: Found
    values: Tensor
    """At least one more than are kept, if there are so many."""
    vectors: Tensor
    noise: float = 0.0
    """The share of σ₁ below which a value may have been lost."""


def decompose_directly(A: Dense, attempt: Attempt, job: Job, *, may_give_up: bool) -> Found | None:
    """`None` if `may_give_up` and the route resolves none of the matrices."""
    if attempt.route is not Route.GRAM:
        factors = _exactly(A, attempt, job)
    elif (by_gram := _by_gram(A, attempt, job, may_give_up=may_give_up)) is None:
        return None
    else:
        factors = by_gram
    (found, values, vectors, noise), rank = factors, factors.found.triplets.S.shape[1]
    if job.request.derivative and rank < A.rows:
        tail = values[:, rank:] if job.request.keeps_tail else values[:, rank : rank + 1]
        found.tail_values = tail / values[:, :1].clamp_min(tiny(values))
        found.tail_vectors = vectors[:, rank:] if job.request.keeps_tail else None
    if job.rule is not None and rank < A.rows:
        found.ceiling = torch.hypot(values[:, rank : rank + 1], noise * values[:, :1])
    return found


def _by_gram(A: Dense, attempt: Attempt, job: Job, *, may_give_up: bool) -> _Factors | None:
    rank, context, errors, whole = job.options.rank, job.context, _GRAM_NOISE + EIGH_NOISE, None
    if A.batch > 1 and A.is_ready and job.rule is None and not job.request.keeps_tail:
        whole = factor_in_one_pass(A.to_tensor(), min(rank + 1, A.rows), rank)
    if whole is None:
        G = A.gram()
        squares, vectors, rank = _eigenpairs(G, attempt, job)
        errors += min(A.columns, SKINNY_SUM) * _SKINNY_NOISE * is_skinny(A.rows, A.rows, G)
    else:
        squares, vectors = whole[:2]
    has_more = job.request.keeps_tail
    leading, Uh = (squares[:, : rank + 1], vectors[:, :rank]) if has_more else (squares, vectors)
    resolved, least_share = _is_resolved(leading, errors, job.goal(A, rank), context)
    if may_give_up and context.reads_freely and resolved is not True and not resolved.any():
        return None
    if whole is not None:
        triplets = Triplets(Uh, whole.lengths.cummin(1).values, whole.Vh)
    elif errors < _CLEAN_ERRORS * least_share:  # G's errors are small beside every kept value.
        S = leading[:, :rank].sqrt()
        triplets = Triplets(Uh, S, A.left(Uh / S[..., None]))
    else:
        triplets = from_image(Uh, A.left(Uh), context)
    values = squares.clamp_min(0).sqrt() if job.request.derivative or job.rule else squares
    noise = math.sqrt(errors * eps(squares))
    return _Factors(Found(triplets, resolved, direct=True), values, vectors, noise)


def _exactly(A: Dense, attempt: Attempt, job: Job) -> _Factors:
    """By the SVD, or by G in twice the precision."""
    if attempt.route is Route.SVD:
        vectors, values, Vh = svd(A.to_tensor())
        rank = direct_rank(lambda _: values, attempt, job) if job.rule else job.options.rank
    else:
        G = A.gram(doubled_dtype(A.dtype, A.device))
        squares, vectors, rank = _eigenpairs(G, attempt, job)
        values, vectors = squares.clamp_min(0).sqrt().to(A.dtype.to_real()), vectors.to(A.dtype)
    if attempt.route is Route.SVD and A.columns <= CLEAN_SVD_SIDE:
        triplets = Triplets(vectors[:, :rank], values[:, :rank], Vh[:, :rank])
    else:
        triplets = _from_left_vectors(A, vectors[:, :rank], values[:, :1], job.context)
    is_finite = job.context.reads_freely and math.isfinite(values.sum())
    found = Found(triplets, is_finite or values[:, 0].isfinite(), direct=True)
    return _Factors(found, values, vectors)


def _eigenpairs(G: Tensor, attempt: Attempt, job: Job) -> tuple[Tensor, Tensor, int]:
    """The kept pairs with one more value, or all if the derivative wants them; and the rank."""
    rank, side = job.options.rank, G.shape[1]
    pairs: Callable[[int, int], tuple[Tensor, Tensor]] = functools.partial(eigh, G)
    if job.rule is not None:
        problem, real = Eigenproblem(G, rank), job.problem.dtype.to_real()
        rank = direct_rank(lambda n: problem.values(n).clamp_min(0).sqrt().to(real), attempt, job)
        pairs = problem.pairs
    count = side if job.request.keeps_tail else min(rank + 1, side)
    return *pairs(count, 0 if job.request.keeps_tail else count - rank), rank


def _from_left_vectors(A: Dense, Uh: Tensor, top: Tensor, context: Context) -> Triplets:
    """At any scale. `top` is σ₁."""
    scale = magnitude(top, 1).nan_to_num(torch.nan, torch.nan)
    Uh, S, Vh = from_image(Uh, Scaled(A, scale[..., None]).left(Uh), context)
    return Triplets(Uh, S * scale, Vh)


def _is_resolved(
    squares: Tensor, errors: float, goal: Goal, context: Context
) -> tuple[Tensor | Literal[True], float]:
    """Whether the squares are in range, and the smallest clear of `errors` rounding errors.

    Also the least of them over the largest in the batch, or 0 if that is not known.
    """
    noise = errors * eps(squares)
    least = tiny(squares) ** 0.6  # Squares outside `[least, 1 / least]` leave later steps no room.
    if context.reads_freely:
        low, high = map(float, squares.aminmax())
        gap = -float(squares.diff().max()) if goal.subspaces and squares.shape[1] > 1 else 0.0
        in_range = least / noise < high < 1 / least
        if in_range and surely_resolves(low / high, gap / high, noise, goal):
            return True, low / high
    top = squares[:, :1]
    resolved = resolves(squares, (top * noise).clamp_min_(least), goal)
    if goal.subspaces and squares.shape[1] > goal.rank:
        resolved &= resolves_cut(squares, top * noise, goal)
    return resolved.logical_and_(top[:, 0] < 1 / least), 0.0
