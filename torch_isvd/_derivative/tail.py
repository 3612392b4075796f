"""Solving the system of `system.py`: scale it, try the cheapest solver, and check the solution."""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._kernels import cuts
from .._linalg.blocks import slices, tiny
from .._linalg.tolerances import zero_level
from .._matrices.base import Matrix
from .._matrices.dense import Dense, chunk, is_transposed
from .._matrices.triplets import Triplets
from .._planning.memory import chunk_size, device_memory
from .._planning.problem import Problem, dense_problem, problem_of
from .._support.convergence import warn
from .check import failures
from .direct import solve_directly, solve_in_double
from .discarded import Discarded, FormedDiscarded
from .iterative import Iteration
from .programs import solve_by_kernel
from .system import NOT_CONVERGED, ScaledSystem, Solved, SolveOptions, Tail

_CG_SHARE = 0.4  # Of Chebyshev's work: rows finish early, and isolated values cost CG little.
_FEWEST_STEPS = 10  # Hardly any iterative solve takes fewer.
_DOUBLE_COPIES = 6  # The last resort takes this many times the memory of a direct solve.


def solve_tail_dense(
    A: Tensor,
    triplets: Triplets,
    tail: Tail,
    b: Tensor,
    c: Tensor,
    options: SolveOptions,
    center: bool,
) -> tuple[Tensor, Tensor]:
    """`solve_tail` for a flat batch of dense matrices."""
    batch = len(A)
    if b.numel() == 0:
        return torch.empty_like(b), torch.empty_like(c)
    if options.refine is None and not center and (solved := solve_by_kernel(A, triplets, b, c)):
        return solved
    problem, limit = dense_problem(A), options.max_memory or device_memory(A.device)
    size, solutions = chunk_size(problem, _formed_bytes(problem) // batch, limit), []
    for part in slices(batch, size):
        own = Triplets(*(x[part] for x in triplets))
        known = Tail(*(None if x is None else x[part] for x in tail))
        solutions.append(solve_tail(chunk(A, part, center), own, known, b[part], c[part], options))
    x, y = solutions[0] if len(solutions) == 1 else map(torch.cat, zip(*solutions, strict=True))
    return x, y


def solve_tail(
    A: Matrix, triplets: Triplets, tail: Tail, b: Tensor, c: Tensor, options: SolveOptions
) -> tuple[Tensor, Tensor]:
    """Return the blocks `σ₁ x` and `σ₁ y`. Triplets whose value is zero get zero."""
    transposes = is_transposed(A, by_memory=tail.vectors is None)
    if transposes:
        A, triplets, b, c = A.adjoint(), triplets.adjoint(), c, b
    S = triplets.S
    unit = S[:, :1].clamp_min(tiny(S))
    is_zero, shares = zero_level(S) >= S, S / unit
    values = shares.masked_fill(is_zero, 1)
    # Unit right-hand sides keep the products in range whatever the scales of A and the cotangents.
    sizes = (b.abs().amax(2, keepdim=True) + c.abs().amax(2, keepdim=True)).clamp_min_(tiny(S))
    b, c = (b / sizes).contiguous(), (c / sizes).contiguous()
    sizes.masked_fill_(is_zero[..., None], 0)
    if S.shape[1] == A.rows:  # Nothing is discarded.
        x, y, sizes = b, c, sizes / values[..., None]
    else:
        system = ScaledSystem(A, unit[..., None], triplets._replace(S=shares), values, b, c, tail)
        # A solver may fill the limit by itself, which leaves nothing for partial results.
        with cuts.within(math.inf if options.max_memory is None else 0):
            x, y = _solve_and_check(system, options)
    return (y * sizes, x * sizes) if transposes else (x * sizes, y * sizes)


def _solve_and_check(system: ScaledSystem, options: SolveOptions) -> tuple[Tensor, Tensor]:
    """Each solver takes the matrices on which the one before it failed."""
    solvers = _solvers(system, options)
    solved = next(solvers)(system)
    if options.is_fixed and solved.converged is True:  # It promises nothing, and may read no value.
        return solved.x, solved.y
    x, y, failed = solved.x, solved.y, failures(system, solved)
    while system.A.anywhere(failed):
        if (solver := next(solvers, None)) is None:
            warn(NOT_CONVERGED)
            break
        is_dense = isinstance(system.A, Dense)
        index = (failed if is_dense else torch.ones_like(failed)).nonzero()[:, 0]
        part = system.select(index) if is_dense else system
        solved = solver(part)
        x[index], y[index], failed[index] = solved.x, solved.y, failures(part, solved)
    return x, y


def _solvers(system: ScaledSystem, options: SolveOptions) -> Iterator[Callable[..., Solved]]:
    """The cheapest first."""
    problem, limit = problem_of(system.A), options.max_memory or device_memory(system.A.device)
    is_dense = isinstance(system.A, Dense) and options.refine is None
    may_form = is_dense and _formed_bytes(problem) <= limit
    iteration = functools.cache(lambda: Iteration(system, options))
    if may_form and (system.tail.vectors is not None or _direct_pays(problem, system, iteration)):
        yield solve_directly
    elif problem.profile.is_accelerator and options.refine is None:
        kind = FormedDiscarded if may_form else Discarded
        yield lambda whole: iteration().by_chebyshev(kind(whole))
    yield lambda part: Iteration(part, options).by_conjugate_gradients(Discarded(part))
    if is_dense and _DOUBLE_COPIES * _formed_bytes(problem) <= limit:
        yield solve_in_double


def _direct_pays(
    problem: Problem, system: ScaledSystem, iteration: Callable[[], Iteration]
) -> bool:
    rank = system.values.shape[1]
    share = 1.0 if problem.profile.is_accelerator else _CG_SHARE
    steps = problem.gram_route(rank) / (share * problem.solver_step(rank))
    return steps < _FEWEST_STEPS or steps < iteration().chebyshev_steps


def _formed_bytes(problem: Problem) -> int:
    """D with the copy that it is made from, and its Gram matrix with LAPACK's workspace."""
    entries = problem.rows * (2 * problem.columns + 6 * problem.rows)
    return problem.batch * entries * problem.dtype.itemsize
