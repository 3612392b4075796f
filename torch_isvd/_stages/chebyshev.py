"""Refinement by Chebyshev-filtered subspace iteration on `G = A Aᴴ`.

It takes more products than Lanczos but only l x l eigenproblems, which wins whenever G is cheap to
form. G squares the condition number, so this route vouches only for matrices whose k-th value
stands well clear of rounding; the pipeline passes the others on to Krylov.
"""

import math

import torch
from torch import Tensor

from .._linalg.blocks import combine, eps, row_dots, row_norms, tiny
from .._linalg.context import Context
from .._linalg.orthonormal import ROUGH, orthonormalize
from .._linalg.small import eigh
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .extract import Triplets, resolvable, value_errors

_TARGET_ERROR = 3e-3
_FIRST_DEGREE = 4  # Before the first check, which costs as much as several products.
_NEXT_DEGREE = 3
_MAX_CHECKS = 6


def normalised_gram(A: Dense) -> tuple[Dense, Tensor]:
    """`A Aᴴ` over its largest entry, and that entry: NaN where squaring left the dtype's range."""
    gram = A.gram()
    size = gram.diagonal(dim1=-2, dim2=-1).real.amax(-1)[:, None, None]
    size = torch.where(size.isfinite() & (size > tiny(size) ** 0.5), size, torch.nan)
    return Dense(gram.div_(size)), size


def refine_by_filter(
    G: Dense, basis: Tensor, rank: int, context: Context
) -> tuple[Tensor, Tensor, Tensor]:
    """Filter until the estimated error is small. Returns `Uh`, who converged, and their steps.

    Matrices leave the batch as they converge.
    """
    Uh = basis.new_empty(G.batch, rank, G.rows)
    done = torch.zeros(G.batch, dtype=torch.bool, device=G.device)
    steps = torch.zeros_like(done, dtype=torch.int64)
    active = torch.arange(G.batch, device=G.device)
    image, degree = G.left(basis), _FIRST_DEGREE
    for _ in range(_MAX_CHECKS):
        steps[active] += degree + 1
        while degree > 0:
            filtered, used = _filter(G, basis, image, rank, degree)
            degree -= used
            basis, _ = orthonormalize(filtered, context, accuracy=ROUGH if degree else 0.0)
            image = G.left(basis)
        squares, turn = eigh(image @ basis.mH)
        basis, image = combine(turn, basis), combine(turn, image)
        values = squares.clamp_min(tiny(squares)).sqrt()
        residual = torch.addcmul(
            image[:, :rank], squares[:, :rank, None], basis[:, :rank], value=-1
        )
        error = value_errors(
            values[:, :rank], row_norms(residual) / values[:, :rank], values[:, -1:]
        )
        sound = resolvable(squares, rank)
        Uh[active], done[active] = basis[:, :rank], sound & (error <= _TARGET_ERROR)
        unfinished = (sound & (error > _TARGET_ERROR)).nonzero()[:, 0]
        if len(unfinished) == 0:
            break
        G, active = G.select(unfinished), active[unfinished]
        basis, image = basis[unfinished], image[unfinished]
        degree = _NEXT_DEGREE
    return Uh, done, steps


def _filter(G: Dense, basis: Tensor, image: Tensor, rank: int, most: int) -> tuple[Tensor, int]:
    """`T(G) basis` for the Chebyshev polynomial that is small on `[0, cut]`, and its degree.

    `image` is `G basis`. The degree is held down so that the first eigenvalue's growth does not
    drown the last.
    """
    quotients = row_dots(basis, image).sort(dim=-1, descending=True).values
    cut = torch.minimum(quotients[:, -1], 0.95 * quotients[:, rank - 1])
    cut = cut.clamp_min(500 * eps(cut) * quotients[:, 0] / 4)
    spread = torch.where(resolvable(quotients, rank), quotients[:, 0] / cut, 1.0)
    degree = int(-math.log(eps(cut)) / math.log(4 * max(float(spread.max()), 1.0)))
    degree = max(1, min(degree, most, 3))
    slope = (2 / cut)[:, None, None]
    previous, current = basis, torch.addcmul(-basis, slope, image)
    for _ in range(degree - 1):
        following = G.left(current).mul_(2 * slope).sub_(current, alpha=2).sub_(previous)
        previous, current = current, following
    return current, degree


def finish(A: Matrix, Uh: Tensor, context: Context) -> Triplets:
    """Triplets from left Ritz vectors: the rows of `Uᴴ A` are already nearly orthogonal."""
    Vh, factor = orthonormalize(A.left(Uh), context)
    return Triplets(Uh, factor.diagonal(dim1=-2, dim2=-1).real.cummin(-1).values, Vh)
