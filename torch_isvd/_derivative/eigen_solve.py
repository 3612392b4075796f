"""Solving `(λ - D) x = b` for each kept eigenvalue λ, where D is A outside the kept span.

All of D's eigenvalues lie on one side of λ. With s = ±1 for that side and ‖A‖ as the unit, the
system is `(σ² - G) x = s b` for `σ² = s λ + 2` and the positive definite `G = s D + 2`. That is the
form of `system.py`, so the same solvers serve, and σ is raised in the same way at a tie.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import eps, identity_like, magnitude, row_norms, slices
from .._linalg.extremes import Which
from .._linalg.products import project_out
from .._linalg.shifted import raised, solve_in_eigenbasis, solve_shifted
from .._linalg.small import to_double, torch_eigh
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.hermitian import dense_hermitian
from .._planning.memory import chunk_size, device_memory
from .._planning.problem import dense_problem, problem_of
from .._support.convergence import warn
from .conjugate_gradients import ConjugateGradients
from .eigen_rules import norm_of, tie_level
from .iterative import ERROR, MAX_STEPS, fixed_steps
from .system import GROWTH, NOT_CONVERGED, SolveOptions

_SHIFT = 2.0  # It keeps σ² and G clear of zero, even where ‖A‖ was underestimated.
_RESIDUAL_SHARE = 0.02  # Of b. The iteration stops at a fifth of this.
_RESIDUAL_ROUNDING = 100  # A product with G may be off by this many rounding errors of ‖A‖.
_DIRECT_COPIES = 8  # Of A: G, the products that form it, and LAPACK's workspace.
_DOUBLE_COPIES = 3 * _DIRECT_COPIES
_FEWEST_STEPS = 10  # Hardly any iterative solve takes fewer.
_STEP_SAVING = 2  # Rows finish early, so the average step takes half of the first one's time.
_SAMPLED_MARGIN = 10  # The entries that a sparse matrix stores may be a small part of its gradient.


_Solved = tuple[Tensor, Tensor, bool]
"""The solution, σ² as it was raised, and whether the solver's own test passed."""


class EigenSystem(NamedTuple):
    """A flat batch of systems, in units of ‖A‖. It offers the solvers their products with G."""

    A: Matrix
    norm: Tensor
    Vh: Tensor
    signs: Tensor
    """`(batch, k, 1)`: s for each row."""
    squares: Tensor
    """σ² for each row."""
    gaps: Tensor
    """A lower estimate of each σ²'s distance from G's eigenvalues."""
    margins: Tensor
    """A distance below this is a tie."""
    b: Tensor
    """The block of the right-hand sides, times s."""

    def squared(self, block: Tensor) -> Tensor:
        """`block @ G`, for the last rows of a block that lies outside the kept span."""
        image = self.A.right(block).div_(self.norm * self.signs[:, -block.shape[1] :])
        return project_out(image.add_(block, alpha=_SHIFT), self.Vh)

    def select(self, index: Tensor) -> "EigenSystem":
        assert isinstance(self.A, Dense)
        return EigenSystem(self.A.select(index), *(x[index] for x in self[1:]))


def solve_outside_dense(
    A: Tensor, known: tuple[Tensor, ...], b: Tensor, which: Which, options: SolveOptions
) -> Tensor:
    """`solve_outside` for a flat batch of dense matrices."""
    if b.numel() == 0:
        return torch.empty_like(b)
    limit = options.max_memory or device_memory(A.device)
    size = chunk_size(dense_problem(A), _DIRECT_COPIES * A[0].numel() * b.dtype.itemsize, limit)
    parts = [
        solve_outside(dense_hermitian(A[i]), tuple(x[i] for x in known), b[i], which, options)
        for i in slices(len(A), size)
    ]
    return torch.cat(parts)


def solve_outside(
    A: Matrix, known: tuple[Tensor, ...], b: Tensor, which: Which, options: SolveOptions
) -> Tensor:
    """The block `‖A‖ x`. `known` holds the values, their block, and the forward's bounds."""
    values, Vh, bounds = known
    if Vh.shape[1] == A.rows:  # Nothing is discarded.
        return b * 0
    norm = norm_of(bounds)
    values, following = values / norm[:, 0], bounds[:, 1:] / norm[:, 0]
    signs = torch.full_like(values, -1 if which == "smallest" else 1)
    signs = signs.copysign(values) if which == "magnitude" else signs
    # Unit right-hand sides keep the products in range whatever the scale of the cotangents.
    sizes, scores = magnitude(b, 2), signs * values
    b = project_out((b / sizes * signs[..., None]).contiguous(), Vh)
    numbers = scores + _SHIFT, scores - following, tie_level(values)
    return (
        _solve_and_check(EigenSystem(A, norm, Vh, signs[..., None], *numbers, b), options) * sizes
    )


def _solve_and_check(system: EigenSystem, options: SolveOptions) -> Tensor:
    """Each solver takes the matrices on which the one before it failed."""
    first, *others = _solvers(system.A, system.Vh.shape[1], options)
    x, squares, converged = first(system)
    if options.is_fixed:  # It promises nothing, and may read no value.
        return x
    failed = _failures(system, x, squares, converged)
    for solver in others:
        if not failed.any():
            break
        index = failed.nonzero()[:, 0]
        part = system.select(index)
        solved = solver(part)
        x[index], failed[index] = solved[0], _failures(part, *solved)
    if system.A.anywhere(failed):
        warn(NOT_CONVERGED)
    return x


def _solvers(A: Matrix, rank: int, options: SolveOptions) -> list[Callable[..., _Solved]]:
    """How fast the iteration converges is not known, so it may spend what a factorization costs."""
    problem, limit = problem_of(A), options.max_memory or device_memory(A.device)
    copies = limit // (A.batch * A.rows**2 * A.dtype.itemsize)
    if not isinstance(A, Dense) or options.refine is not None or copies < _DIRECT_COPIES:
        return [partial(_iteratively, options=options, most=MAX_STEPS)]
    # A step has one product, where that of a general matrix has two.
    steps = problem.eigh(A.rows, rank) / (problem.solver_step(rank) - problem.product(rank))
    iteration = partial(_iteratively, options=options, most=math.ceil(_STEP_SAVING * steps))
    return [
        *[iteration] * (steps >= _FEWEST_STEPS),
        partial(_directly, in_double=False),
        *[partial(_directly, in_double=True)] * (copies >= _DOUBLE_COPIES),
    ]


def _iteratively(system: EigenSystem, options: SolveOptions, most: int) -> _Solved:
    squares, gaps = system.squares, system.gaps
    if not options.is_fixed:  # Fixed work knows too little of the gaps.
        squares = raised(squares, squares - gaps + system.margins, GROWTH)
        gaps = gaps + (squares - system.squares)
    b, zero = system.b, torch.zeros_like(system.b)
    solver = ConjugateGradients(system, zero, b, squares.sqrt(), system.margins / squares)
    converged = True
    if options.is_fixed:
        solver.take_steps(fixed_steps(options.refine or 0))
    else:
        errors = (ERROR * gaps / squares).nan_to_num(1).clamp_max(ERROR / _SHIFT**2)
        errors /= 1 if isinstance(system.A, Dense) else _SAMPLED_MARGIN
        converged = solver.converge(errors, options.tol, most)
    return solver.solution, solver.values.square(), converged


def _directly(system: EigenSystem, *, in_double: bool) -> _Solved:
    """By one factorization for each sign. `in_double` is the last resort, by LAPACK alone."""
    assert isinstance(system.A, Dense)
    given = system.A.to_tensor() / system.norm, system.Vh, system.b, system.squares, system.margins
    A, Vh, b, squares, margins = map(to_double, given) if in_double else given
    x, used = torch.zeros_like(system.b), system.squares
    for sign in system.signs.unique().tolist():
        G = project_out(project_out(sign * A + _SHIFT * identity_like(A), Vh).mH.resolve_conj(), Vh)
        if in_double:
            solved = solve_in_eigenbasis(*torch_eigh(G, G.shape[1]), b, squares, margins, GROWTH)
        else:
            solved = solve_shifted(G.contiguous(), b, squares, margins, GROWTH)
        x = torch.where(system.signs == sign, solved[0].to(x), x)
        used = torch.where(system.signs[..., 0] == sign, solved[1].to(used), used)
    return project_out(x, system.Vh), used, True


def _failures(system: EigenSystem, x: Tensor, squares: Tensor, converged: bool) -> Tensor:
    """Which matrices have finite input, and a solution that misses an equation."""
    residuals = row_norms(
        system.squared(x).add_(system.b).addcmul_(squares[..., None], x, value=-1)
    )
    given, rounding = row_norms(system.b), _RESIDUAL_ROUNDING * (system.A.eps or eps(squares))
    passed = (residuals <= _RESIDUAL_SHARE * given + rounding * row_norms(x)).all(1)
    return (given + system.squares).sum(1).isfinite() & ~(passed & converged)
