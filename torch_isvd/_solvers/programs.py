"""The direct solvers of `direct.py`, for where every step has a kernel, as recorded programs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels import calls, library, small_calls
from .._kernels.programs import Layout, Program
from .._linalg.blocks import LONG_SUM, flat
from .._linalg.orthonormal import ROW_BY_ROW
from .._linalg.small import kernel_pays
from .._planning.attempt import Route
from .._planning.options import Options, Request
from .accuracy.check import check_by_kernel
from .accuracy.goal import Goal, goal_of
from .accuracy.rounding import gram_rule_scalars, svd_rule_scalars
from .solution import Solution

# A larger Gram matrix and eigenproblem gain more from idle threads than a program saves.
_SHARED_WORK = 2**25
_IDLE_SHARE = 0.2  # Of the threads, at most so many may idle when each takes whole matrices.


@functools.lru_cache(maxsize=256)
def direct_program(
    layout: Layout,
    route: Route,
    rank: int,
    request: Request,
    machine: library.Machine,
    is_final: bool,
) -> Program | None:
    """The program for dense matrices whose batch flattens without a copy; or `None`.

    If it `is_final`, it also makes the core and the product that `request` may ask for.
    """
    (*batch_shape, rows, columns), dtype = layout.shape, layout.dtype
    batch, short, long = math.prod(batch_shape), min(rows, columns), max(rows, columns)
    goal = goal_of(Options(rank), request, long)
    request = request if is_final else request._replace(core=False, product=False)
    if request.keeps_tail or (dtype.is_complex and request.core):
        return None
    if route is Route.SVD and small_calls.fits_jacobi(rows, columns):
        solver = _by_jacobi
    elif route is Route.GRAM and long <= LONG_SUM and rows * columns <= _most_entries():
        rounds = math.ceil(batch / machine.threads)
        is_even = batch >= (1 - _IDLE_SHARE) * rounds * machine.threads
        is_whole = is_even or short * short * (long + 200) <= _SHARED_WORK
        if not (is_whole and rank <= ROW_BY_ROW and kernel_pays(batch, short, rank)):
            return None
        solver = _by_gram
    else:
        return None
    steps = functools.partial(_steps, solver, goal, request)
    return Program(steps, [layout], batch_shape)


def _most_entries() -> float:
    """With 16-byte vectors, the BLAS gains more on a larger matrix than a program saves."""
    return 2**14 if library.vector_bytes() == 16 else math.inf


def run_program(program: Program, A: Tensor, request: Request) -> Solution:
    (U, S, Vh, following, passed, *product), succeeded = program(A)
    following = following if request.derivative else None  # type: ignore[assignment]
    solution = Solution(U, S, Vh, product[0] if product else None, following)
    return solution if succeeded else solution._replace(converged=passed[..., 0] == 1)


def _steps(
    solver: Callable[..., tuple[Any, ...]], goal: Goal, request: Request, A: Tensor
) -> list[Tensor]:
    A = flat(A)
    U, S, Vh, following, reported, resolved = solver(A, goal, request.core)
    values = S.diagonal(dim1=1, dim2=2) if request.core else S
    if A.shape[1] > A.shape[2]:  # The check wants the product that did not make the vectors.
        passed, _ = check_by_kernel(A.mT, (Vh.mT, values, U.mT), goal, reported, resolved)
    else:
        passed, _ = check_by_kernel(A, (U, values, Vh), goal, reported, resolved)
    if not request.product:
        return [U, S, Vh, following, passed]
    product = calls.multiply(U, calls.multiply(S, Vh))
    small_calls.check_product(product, U, S, Vh, passed)
    return [U, S, Vh, following, passed, product]


def _by_jacobi(A: Tensor, goal: Goal, as_core: bool) -> tuple[Any, ...]:
    scalars = svd_rule_scalars(goal, torch.finfo(A.dtype))
    *found, resolved = small_calls.small_svd(A, goal.rank, scalars, as_core=as_core)
    return *found, None, resolved


def _by_gram(A: Tensor, goal: Goal, as_core: bool) -> tuple[Any, ...]:
    is_tall = A.shape[1] > A.shape[2]
    wide = A.mH if is_tall else A
    count = min(goal.rank + 1, wide.shape[1])
    squares, left, _ = calls.eigh(calls.gram(wide), count, count - goal.rank)
    right, factor = calls.orthonormalize(calls.multiply(left, wide), overwrite=True)
    scalars = gram_rule_scalars(goal, torch.finfo(A.dtype))
    S, *evidence = small_calls.gram_values(squares, factor.real, scalars, as_core=as_core)
    U, Vh = calls.fix_signs(right, left) if is_tall else calls.fix_signs(left, right)
    return U, S, Vh, *evidence
