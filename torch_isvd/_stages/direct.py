"""The direct routes: the whole short side is factored, with no sketch and no iteration."""

from typing import Literal

import torch
from torch import Tensor

from .._linalg.blocks import eps, magnitude, tiny
from .._linalg.context import Context
from .._linalg.precision import doubled_dtype
from .._linalg.products import SKINNY_SUM, is_skinny
from .._linalg.small import eigh, svd
from .._matrices.base import Scaled
from .._matrices.dense import Dense
from .._planning.attempt import Route
from .extract import Triplets, from_image
from .found import Found
from .job import Job
from .judge import Goal, resolves, resolves_cut, surely_resolves
from .refiners.base import EIGH_NOISE

_GRAM_NOISE = 1.0  # Forming G adds about this many rounding errors of its norm, in two-level sums.
_SKINNY_NOISE = 1 / 40  # And this many for each term of a skinny sum, on integer data at worst.
_CLEAN_SIDE = 32  # Up to here, LAPACK's SVD gives zero values that count as zero in the derivative.


def decompose_directly(A: Dense, route: Route, job: Job, *, may_give_up: bool) -> Found | None:
    """`None` if `may_give_up` and the route resolves none of the matrices."""
    goal, request, context, rank = job.goal(A), job.request, job.context, job.options.rank
    count = A.rows if request.keeps_tail else min(rank + 1, A.rows)
    spare = 0 if request.keeps_tail else count - rank
    if route is Route.GRAM:
        G = A.gram()
        squares, vectors = eigh(G, count, spare)
        errors = min(A.columns, SKINNY_SUM) * _SKINNY_NOISE if is_skinny(A.rows, A.rows, G) else 0
        leading, Uh = (
            (squares[:, : rank + 1], vectors[:, :rank])
            if request.keeps_tail
            else (squares, vectors)
        )
        resolved = _is_resolved(leading, errors + _GRAM_NOISE + EIGH_NOISE, goal, context)
        if may_give_up and context.reads_freely and resolved is not True and not resolved.any():
            return None
        found = Found(from_image(Uh, A.left(Uh), context), resolved, direct=True)
        values = squares.clamp_min(0).sqrt() if request.derivative else squares
    else:
        if route is Route.SVD:
            vectors, values, Vh = svd(A.to_tensor())
        else:
            squares, vectors = eigh(A.gram(doubled_dtype(A.dtype, A.device)), count, spare)
            values, vectors = squares.clamp_min(0).sqrt().to(A.dtype.to_real()), vectors.to(A.dtype)
        if route is Route.SVD and A.columns <= _CLEAN_SIDE:
            triplets = Triplets(vectors[:, :rank], values[:, :rank], Vh[:, :rank])
        else:
            triplets = _from_left_vectors(A, vectors[:, :rank], values[:, :1], context)
        found = Found(triplets, values[:, 0].isfinite(), direct=True)
    if request.derivative and rank < A.rows:
        found.tail_values = values[:, rank:] / values[:, :1].clamp_min(tiny(values))
        found.tail_vectors = vectors[:, rank:] if request.keeps_tail else None
    return found


def _from_left_vectors(A: Dense, Uh: Tensor, top: Tensor, context: Context) -> Triplets:
    """At any scale. `top` is σ₁."""
    scale = magnitude(top, 1).nan_to_num(torch.nan, torch.nan)
    Uh, S, Vh = from_image(Uh, Scaled(A, scale[..., None]).left(Uh), context)
    return Triplets(Uh, S * scale, Vh)


def _is_resolved(
    squares: Tensor, errors: float, goal: Goal, context: Context
) -> Tensor | Literal[True]:
    """Whether the squares are in range, and the smallest clear of `errors` rounding errors."""
    noise = errors * eps(squares)
    least = tiny(squares) ** 0.6  # Squares outside `[least, 1 / least]` leave later steps no room.
    if context.reads_freely:
        low, high = map(float, squares.aminmax())
        gap = -float(squares.diff().max()) if goal.subspaces and squares.shape[1] > 1 else 0.0
        in_range = least / noise < high < 1 / least
        if in_range and surely_resolves(low / high, gap / high, noise, goal):
            return True
    top = squares[:, :1]
    resolved = resolves(squares, (top * noise).clamp_min_(least), goal)
    if goal.subspaces and squares.shape[1] > goal.rank:
        resolved &= resolves_cut(squares, top * noise, goal)
    return resolved.logical_and_(top[:, 0] < 1 / least)
