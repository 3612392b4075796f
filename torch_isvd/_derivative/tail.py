"""The discarded spectrum's part in the derivative.

With `D = (I - U Uᴴ) A (I - V Vᴴ)`, each kept triplet needs the solution of

    σ x - D y = b,    σ y - Dᴴ x = c.

Eliminating y leaves `(σ² - D Dᴴ) x = σ b + D c` on the short side. That is solved directly or by
iteration, whichever costs less. Where σ does not stand clear of D's values, as at a tie across the
cut, there is no derivative, and σ is raised until it does.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import calls, library
from .._linalg.blocks import eps, row_norms, tiny
from .._linalg.products import gram, project_out
from .._linalg.shifted import raised, solve_in_eigenbasis, solve_shifted
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._planning.costs import Problem
from .._planning.memory import chunk_size, device_memory
from .._solvers.accuracy.goal import LEAST_GAP
from .._solvers.batches import chunk, dense_problem, slices
from .._solvers.extract import Triplets, residual_norms
from .._solvers.job import problem_of
from .._solvers.pipeline import is_transposed
from .._support.convergence import warn
from .chebyshev import chebyshev_steps, solve_by_chebyshev
from .conjugate_gradients import DAMPING, ConjugateGradients
from .discarded import Discarded, FormedDiscarded
from .levels import tie_level, tie_share, zero_level, zero_share

_ERROR = 4e-3  # Of each solution. With the forward's share, the gradient stays within 1 %.
_MAX_STEPS = 3000  # Twice what the least gap that counts as one takes, at float64's accuracy.
_GROWTH = (1 + DAMPING) ** 2  # Of a σ² that does not stand clear.
_KERNEL_ENTRIES = 2**15  # Up to here, a matrix's whole solve stays in one core's cache.
_CG_SHARE = 0.4  # Of Chebyshev's work: rows finish early, and isolated values cost CG little.


class Tail(NamedTuple):
    """What the forward found out about the discarded triplets: see `Found`."""

    values: Tensor | None = None
    vectors: Tensor | None = None


class Effort(NamedTuple):
    """The forward's options. The solve is as accurate, and as fixed, as that was."""

    tol: float | None = None
    refine: int | None = None
    max_memory: int | None = None


def solve_tail(
    A: Matrix, triplets: Triplets, tail: Tail, b: Tensor, c: Tensor, effort: Effort
) -> tuple[Tensor, Tensor]:
    """Return the blocks `σ₁ x` and `σ₁ y`. Triplets whose value is zero get zero."""
    if is_transposed(A, by_memory=tail.vectors is None):
        y, x = _solve_wide(A.adjoint(), triplets.adjoint(), tail, c, b, effort)
        return x, y
    return _solve_wide(A, triplets, tail, b, c, effort)


def solve_tail_dense(
    A: Tensor, triplets: Triplets, tail: Tail, b: Tensor, c: Tensor, effort: Effort, center: bool
) -> tuple[Tensor, Tensor]:
    """`solve_tail` for a flat batch of dense matrices."""
    batch, rows, columns = A.shape
    if b.numel() == 0:
        return torch.empty_like(b), torch.empty_like(c)
    is_small = rows * columns <= _KERNEL_ENTRIES
    if is_small and effort.refine is None and not center and library.takes(A, *triplets, b, c):
        shares = _GROWTH, zero_share(A), tie_share(A.dtype)
        if rows <= columns:
            return calls.solve_discarded(A, *triplets, b, c, shares)
        y, x = calls.solve_discarded(A.mT, *triplets.adjoint(), c, b, shares)
        return x, y
    problem, limit = dense_problem(A), effort.max_memory or device_memory(A.device)
    size, solutions = chunk_size(problem, _formed_bytes(problem) // batch, limit), []
    for part in slices(batch, size):
        matrix = chunk(A, part, center)
        own = [x if x is None or size == batch else x[part] for x in (*triplets, *tail, b, c)]
        solutions.append(solve_tail(matrix, Triplets(*own[:3]), Tail(*own[3:5]), *own[5:], effort))  # type: ignore[arg-type, call-arg]
    x, y = solutions[0] if len(solutions) == 1 else map(torch.cat, zip(*solutions, strict=True))
    return x, y


def _solve_wide(
    A: Matrix, triplets: Triplets, tail: Tail, b: Tensor, c: Tensor, effort: Effort
) -> tuple[Tensor, Tensor]:
    Uh, S, Vh = triplets
    unit = S[:, :1].clamp_min(tiny(S))
    is_zero, shares, unit = zero_level(S) >= S, S / unit, unit[..., None]
    values = shares.masked_fill(is_zero, 1)
    # Unit right-hand sides keep the products in range whatever the scales of A and the cotangents.
    sizes = (b.abs().amax(2, keepdim=True) + c.abs().amax(2, keepdim=True)).clamp_min_(tiny(S))
    b, c = (b / sizes).contiguous(), (c / sizes).contiguous()
    sizes.masked_fill_(is_zero[..., None], 0)
    if S.shape[1] == A.rows:  # Nothing is discarded.
        sizes /= values[..., None]
        return b * sizes, c * sizes

    problem, limit = problem_of(A), effort.max_memory or device_memory(A.device)
    is_rough = effort.refine is not None
    may_form = isinstance(A, Dense) and not is_rough and _formed_bytes(problem) <= limit
    is_direct = may_form and (
        tail.vectors is not None or _direct_pays(problem, values, tail, effort)
    )
    D = Discarded(A, Uh, Vh, unit)
    # Known vectors need only two products with D, which on a large A cost less than forming it.
    is_known = is_direct and tail.vectors is not None and A.rows * A.columns > _KERNEL_ENTRIES
    if may_form and (is_direct or problem.profile.is_accelerator) and not is_known:
        assert isinstance(A, Dense)
        D = FormedDiscarded(A, Uh, shares, Vh, unit)
    if is_direct:
        x, values = _solve_directly(D, values, tail, b, c)
        Dx = D.left(x)
    else:
        outside = project_out(b, Uh)
        uncertainty = tie_level(shares) + (residual_norms(A, triplets) if is_rough else 0)
        x, values = _iterate(D, values, uncertainty / values, tail, outside, D.right(c), effort)
        Dx, x = D.left(x), torch.addcdiv(x, b - outside, values[..., None])
    return x.mul_(sizes), Dx.add_(c).mul_(sizes / values[..., None])


def _solve_directly(
    D: Discarded, values: Tensor, tail: Tail, b: Tensor, c: Tensor
) -> tuple[Tensor, Tensor]:
    """x, and the values as they were raised."""
    right_side = D.right(c).addcmul_(values[..., None], b)
    shifts = values.square(), 2 * values * tie_level(values), _GROWTH
    if tail.values is None or tail.vectors is None:
        assert isinstance(D, FormedDiscarded)
        x, squares = solve_shifted(gram(D.tensor), right_side, *shifts)
    else:
        x, squares = solve_in_eigenbasis(tail.values.square(), tail.vectors, right_side, *shifts)
    return x, squares.sqrt_()


def _iterate(
    D: Discarded,
    values: Tensor,
    uncertainty: Tensor,
    tail: Tail,
    b: Tensor,
    Dc: Tensor,
    effort: Effort,
) -> tuple[Tensor, Tensor]:
    """x, and the values as they were raised. `b` lies outside the span of U."""
    if effort.refine and effort.tol is None:
        system = ConjugateGradients(D, b, Dc, values, uncertainty)
        system.take_steps(2 * effort.refine + 8)  # About the forward's accuracy, on slow spectra.
        return system.solution, system.values
    values, gaps = _gaps(values, tail)
    if problem_of(D.A).profile.is_accelerator and effort.refine is None:
        accuracy = _accuracy(effort, values)
        steps = min(chebyshev_steps(_least(D.A, gaps), accuracy), _MAX_STEPS)
        right_side = torch.addcdiv(b, Dc, values[..., None]) / values[..., None]
        x, residual = solve_by_chebyshev(D, right_side, values, gaps, steps)
        # It fails only if the forward underestimated the first discarded value.
        if not D.A.anywhere(row_norms(residual) > 2 * accuracy * row_norms(right_side)):
            return x, values
    system = ConjugateGradients(D, b, Dc, values, uncertainty)
    if not system.converge(_ERROR * gaps, effort.tol, _MAX_STEPS):
        warn(f"the gradient did not converge in {_MAX_STEPS} steps; the rank cuts a near tie")
    return system.solution, system.values


def _gaps(values: Tensor, tail: Tail) -> tuple[Tensor, Tensor]:
    """The values, raised clear of a tie across the cut, and `1 - ‖D‖² / σ²` for each."""
    if tail.values is None:
        return values, torch.full_like(values, 2 * LEAST_GAP)
    following = tail.values[:, :1].nan_to_num(0)
    values = raised(values, following + tie_level(values), 1 + DAMPING)
    return values, (1 - (following / values).square()).nan_to_num(1)


def _direct_pays(problem: Problem, values: Tensor, tail: Tail, effort: Effort) -> bool:
    rank = values.shape[1]
    direct, step = problem.gram_route(rank), problem.solver_step(rank)
    share = 1.0 if problem.profile.is_accelerator else _CG_SHARE
    if direct < 10 * share * step:  # Hardly any solve takes fewer steps, so the gaps need no look.
        return True
    gap = float(_gaps(values, tail)[1].min())
    return direct < chebyshev_steps(gap, _accuracy(effort, values)) * share * step


def _least(A: Matrix, gaps: Tensor) -> float:
    """The least gap, rounded down a little so that all processes can agree on it."""
    return math.exp(-A.agree((-8 * gaps.min().log()).ceil()) / 8)


def _accuracy(effort: Effort, values: Tensor) -> float:
    return min(max(effort.tol or _ERROR, 4 * eps(values)), _ERROR)


def _formed_bytes(problem: Problem) -> int:
    """D with the copy that it is made from, and its Gram matrix with LAPACK's workspace."""
    return (
        problem.batch
        * problem.rows
        * (2 * problem.columns + 6 * problem.rows)
        * problem.dtype.itemsize
    )
