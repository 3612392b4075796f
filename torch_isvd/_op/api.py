"""`isvd` and its variants."""

from typing import Any, Unpack

from torch import Tensor

from .._integrators import Integrator
from .._matrices.foreign import to_torch
from .._planning.options import Request
from .._solvers.solution import Solution
from .arguments import Keywords, Sampling, Seed
from .dispatch import decompose, is_dense
from .results import Info, SVDResult, SVDResultEx

STRICT = Request(raises=True, warns=True)
"""Triplets; a matrix that is not finite is an error."""

LENIENT = Request(warns=True)
"""Triplets; such a matrix gets NaN, so that loss scaling keeps working."""

_PROJECTION = Request(core=True, product=True, warns=True)
_INFO_FIELDS = tuple(Info.__annotations__)


def isvd(
    A: Any,
    rank: int,
    *,
    sketches: int | None = None,
    oversample: int | None = None,
    power_iters: int = 0,
    refine: int | None = None,
    integrator: Integrator | None = None,
    tol: float | None = None,
    seed: Seed = 0,
    init: Any = None,
    sampling: Sampling = "gaussian",
    max_memory: int | None = None,
) -> SVDResult:
    """The `rank` leading singular triplets of each matrix in `A`, differentiably.

    The method is the integrated SVD of Chen, Chang, Huang, Chen, Lin and Wang ("Integrating
    Multiple Random Sketches for Singular Value Decomposition"), followed by refinement.

    Args:
        A: `(*, m, n)`: a dense or sparse tensor, `DTensor`, `Operator`, NumPy array, or SciPy
            sparse matrix or `LinearOperator`.
        rank: how many triplets; from 0 to `min(m, n)`.
        sketches: how many random sketches are averaged. By default 2, or 8 when `refine=0`.
        oversample: each sketch has `rank + oversample` columns, as far as the matrix allows.
        power_iters: power iterations on each sketch, before they are averaged.
        refine: refinement steps. 0 skips refinement, which gives the published algorithm. A
            positive number fixes the work or, with `tol`, limits it. `None` takes as many as
            the accuracy needs.
        integrator: how the sketches are averaged; Kolmogorov-Nagumo by default.
        tol: work until `max(‖A v - σ u‖, ‖Aᴴ u - σ v‖) <= tol · σ₁` for every triplet. With or
            without it, values and gradients are within an estimated 1 %, or there is a warning.
        seed: an int, `None` for the global generator, or a `torch.Generator` (not under compile).
        init: an earlier result for a nearby matrix, as a warm start.
        sampling: `"gaussian"` sketches, or `"columns"` sampled along A's longer side.
        max_memory: bytes of working memory; sketches and batches are taken in groups that fit.

    Returns:
        `U (*, m, rank)`, descending `S (*, rank)` and `Vh (*, rank, n)`. The largest entry of each
        column of U is real and positive. Half-precision input gives float32 factors.

    Raises:
        ValueError: if a matrix holds NaN or inf. Under `torch.compile` or `vmap` it gets NaN.

    Example:
        >>> import torch
        >>> A = torch.diag(1 / torch.arange(1.0, 201.0))
        >>> U, S, Vh = isvd(A, 3)
        >>> S
        tensor([1.0000, 0.5000, 0.3333])
    """
    keywords: Keywords = {
        "sketches": sketches,
        "oversample": oversample,
        "power_iters": power_iters,
        "refine": refine,
        "integrator": integrator,
        "tol": tol,
        "seed": seed,
        "init": init,
        "sampling": sampling,
        "max_memory": max_memory,
    }
    return triplets(A, rank, keywords, STRICT)


def isvd_ex(A: Any, rank: int, **options: Unpack[Keywords]) -> SVDResultEx:
    """`isvd` with an `Info`, for two more products with A. It never raises or warns on values.

    Args:
        A: `(*, m, n)`; anything that `isvd` takes.
        rank: how many triplets; from 0 to `min(m, n)`.
        options: those of `isvd`.

    Returns:
        `U (*, m, rank)`, `S (*, rank)`, `Vh (*, rank, n)`, and an `Info` on each matrix.

    Example:
        >>> import torch
        >>> A = torch.ones(2, 30, 40)
        >>> A[1, 0, 0] = float("nan")
        >>> isvd_ex(A, 2).info.finite
        tensor([ True, False])
    """
    solution = decompose(A, rank, options, Request(info=True))
    info = Info(**{name: getattr(solution, name) for name in _INFO_FIELDS})
    return SVDResultEx(solution.U, solution.S, solution.Vh, info)


def isvdvals(A: Any, rank: int, **options: Unpack[Keywords]) -> Tensor:
    """The `S` of `isvd`. Its gradient, `U diag(g) Vh`, needs no solve and no gap.

    Args:
        A: `(*, m, n)`; anything that `isvd` takes.
        rank: how many triplets; from 0 to `min(m, n)`.
        options: those of `isvd`.

    Returns:
        `(*, rank)`; the largest singular values, in descending order.

    Example:
        >>> isvdvals(torch.diag(torch.tensor([1.0, -3.0, 2.0])), 2)
        tensor([3., 2.])
    """
    return decompose(A, rank, options, STRICT).S


def low_rank(A: Any, rank: int, **options: Unpack[Keywords]) -> Tensor:
    """The best approximation of this rank, `U diag(S) Vh`, in A's dtype.

    Its derivatives need a gap only at the cut, so they stay exact when kept values are tied. A
    matrix that holds NaN or inf gives NaN. Sparse and operator input is refused.

    Args:
        A: `(*, m, n)`; a dense tensor or array, a `Product` or a `DTensor`.
        rank: how many triplets; from 0 to `min(m, n)`.
        options: those of `isvd`.

    Returns:
        `(*, m, n)`.

    Example:
        >>> import torch
        >>> int(torch.linalg.matrix_rank(low_rank(torch.randn(50, 60), 5)))
        5
    """
    product = project(A, rank, options).product
    assert product is not None
    return product


def triplets(A: Any, rank: int, options: Keywords, request: Request) -> SVDResult:
    solution = decompose(A, rank, options, request)
    return SVDResult(solution.U, solution.S, solution.Vh)


def project(A: Any, rank: int, options: Keywords, is_stale: Tensor | None = None) -> Solution:
    """The solution whose product is `low_rank`'s result."""
    A = to_torch(A)
    solution = decompose(A, rank, options, _PROJECTION, is_stale)
    if (rank == A.shape[-2] or rank == A.shape[-1]) and rank != 0 and is_dense(A):
        # Nothing is cut, so this is the identity, even where values are zero.
        poison = solution.S.detach()[..., :1, :1] * 0 + 1
        return solution._replace(product=A * poison.to(A.dtype))
    return solution
