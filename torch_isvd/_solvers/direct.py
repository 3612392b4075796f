"""The direct solvers: the whole short side is factored, with no sketch and no iteration."""

import functools
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._kernels import library
from .._kernels.programs import Layout
from .._linalg.arrays import Array, ignoring_nan, limits, to_device, to_host
from .._linalg.blocks import eps, magnitude, row_norms, slices, tiny
from .._linalg.products import SKINNY_SUM, is_skinny
from .._linalg.small import Eigenproblem, svd, svd_in_double
from .._matrices.base import Matrix, Scaled
from .._matrices.dense import Dense
from .._matrices.triplets import Triplets
from .._planning.attempt import Attempt, Route
from .._planning.memory import working_bytes
from .._planning.problem import CLEAN_SVD_SIDE
from .._support.precision import doubled_dtype
from .accuracy.check import Evidence
from .accuracy.goal import ROUNDING, Goal
from .accuracy.rounding import (
    GRAM_NOISE,
    resolves,
    resolves_with_cut,
    smallest_square,
    svd_resolves_cut,
)
from .call import PlannedCall
from .finish import finish, from_image
from .programs import direct_program, run_program
from .solution import Solution, joined

# BLAS adds this many rounding errors for each term of a skinny sum, on integer data.
_SKINNY_NOISE = 1 / 40
_CLEAN_ERRORS = 30  # Right vectors this many rounding errors from orthogonal are left as they are.


def solve_directly(
    A: Matrix, attempt: Attempt, call: PlannedCall, *, may_give_up: bool
) -> Solution | None:
    """`None` if `may_give_up` and the route resolves none of the matrices."""
    assert isinstance(A, Dense)
    if attempt.route is Route.DOUBLED_SVD:
        return _solve_in_double(A, attempt, call)
    if (solution := _by_program(A, attempt.route, call)) is not None:
        return solution
    return direct_solver(A, attempt, call).solve(call, may_give_up=may_give_up)


def _by_program(A: Dense, route: Route, call: PlannedCall) -> Solution | None:
    """`None` if there is no program for this call."""
    if not A.is_ready or call.options.tol is not None:
        return None
    tensor = A.to_tensor().mH if call.is_transposed else A.to_tensor()
    if (machine := library.machine_for(tensor)) is None:
        return None
    request = call.request._replace(rule=None)
    program = direct_program(Layout.of(tensor), route, call.options.rank, request, machine, False)
    if program is None:
        return None
    solution = run_program(program, tensor, request)
    if request.info:
        return solution._replace(direct=torch.ones_like(solution.S[:, 0], dtype=torch.bool))
    return solution


class DirectSolver(ABC):
    """A factorization of a wide matrix, whose values can be seen before the rank is chosen."""

    noise = 0.0
    """The share of σ₁ below which a value may have been lost."""

    @abstractmethod
    def values(self, count: int) -> Tensor:
        """The leading singular values."""

    @abstractmethod
    def solve(self, call: PlannedCall, *, may_give_up: bool) -> Solution | None:
        """As `solve_directly`."""


def direct_solver(A: Dense, attempt: Attempt, call: PlannedCall) -> DirectSolver:
    if attempt.route is Route.SVD:
        return _BySVD(A, call)
    doubled = doubled_dtype(A.dtype, A.device) if attempt.route is Route.DOUBLED_GRAM else None
    return _ByGram(A, call.options.rank, doubled)


class _ByGram(DirectSolver):
    """By the eigenpairs of `G = A Aᴴ`, formed in a `doubled` dtype if that is given."""

    def __init__(self, A: Dense, rank: int, doubled: torch.dtype | None) -> None:
        G = A.gram(doubled)
        self._A, self._problem, self._is_doubled = A, Eigenproblem(G, rank), doubled is not None
        self._trace = G.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
        self._errors = GRAM_NOISE
        self._errors += min(A.columns, SKINNY_SUM) * _SKINNY_NOISE * is_skinny(A.rows, A.rows, G)
        self.noise = 0.0 if doubled else math.sqrt(self._errors * eps(G))

    def values(self, count: int) -> Tensor:
        return self._roots(self._problem.values(count))

    def solve(self, call: PlannedCall, *, may_give_up: bool) -> Solution | None:
        A, rank, context = self._A, call.options.rank, call.context
        count = A.rows if call.request.keeps_tail else min(rank + 1, A.rows)
        squares, vectors = self._problem.pairs(
            count, 0 if call.request.keeps_tail else count - rank
        )
        resolved, least_share = None, 0.0
        # At full rank only rounding is allowed, and a bound on it would fail most matrices.
        is_measured = rank == A.rows and not self._is_doubled
        if not self._is_doubled:
            leading = squares[:, : rank + 1]
            leading = to_host([leading])[0] if context.reads_are_cheap else leading
            resolved, least_share = _is_resolved(leading, self._errors, call.goal(A), is_measured)
            if may_give_up and context.reads_are_cheap and not resolved.any():
                return None
        values, vectors = self._roots(squares), vectors.to(A.dtype)
        Uh, S = vectors[:, :rank], values[:, :rank]
        if self._is_doubled:
            triplets = _from_left_vectors(A, Uh, S[:, :1], call)
        elif self._errors < _CLEAN_ERRORS * least_share:  # G's errors are small beside each value.
            triplets = Triplets(Uh, S, A.left(Uh / S[..., None]))
        else:
            unit = magnitude(S, 1)  # Orthonormalising in torch needs rows that are not tiny.
            image = A.left(Uh / unit[..., None])
            _, shares, Vh = from_image(Uh, image.clone() if is_measured else image, context)
            triplets = Triplets(Uh, shares * unit, Vh)
            if is_measured:
                lost = row_norms(image.addcmul_(shares[..., None], Vh, value=-1)).amax(1)
                resolved = to_device(resolved, A.device) & (lost <= ROUNDING * eps(S))
        evidence = Evidence(resolved, values[:, : rank + 1], self._roots(self._trace))
        return _with_tail(finish(A, triplets, call, evidence), values, vectors, call)

    def _roots(self, squares: Tensor) -> Tensor:
        return squares.clamp_min(0).sqrt_().to(self._A.dtype.to_real())


class _BySVD(DirectSolver):
    def __init__(self, A: Dense, call: PlannedCall) -> None:
        self._A, self._whole = (
            A,
            Triplets(*svd(A.to_tensor(), is_guarded=call.context.reads_are_cheap)),
        )

    def values(self, count: int) -> Tensor:
        return self._whole.S[:, :count]

    def solve(self, call: PlannedCall, *, may_give_up: bool) -> Solution:
        A, (vectors, values, _), rank = self._A, self._whole, call.options.rank
        triplets = Triplets(*(factor[:, :rank] for factor in self._whole))
        if A.columns > CLEAN_SVD_SIDE:
            triplets = _from_left_vectors(A, triplets.Uh, values[:, :1], call)
        evidence = Evidence(svd_resolves_cut(values, call.goal(A)), values)
        return _with_tail(finish(A, triplets, call, evidence), values, vectors, call)


def _solve_in_double(A: Dense, attempt: Attempt, call: PlannedCall) -> Solution:
    """The last resort. It uses none of our kernels, and takes as many matrices at once as fit."""
    rank, parts = call.options.rank, []
    for part in slices(A.batch, call.plan.limit // working_bytes(attempt, call.problem, rank, 1)):
        group = A.select(part)
        vectors, values, Vh = svd_in_double(group.to_tensor())
        triplets = Triplets(vectors[:, :rank], values[:, :rank], Vh[:, :rank])
        solution = finish(group, triplets, call, Evidence(None, values), uses_kernels=False)
        parts.append(_with_tail(solution, values, vectors, call))
    return joined(parts)


def _with_tail(solution: Solution, values: Tensor, vectors: Tensor, call: PlannedCall) -> Solution:
    """Marked as direct, and with what the derivative wants of the `values` and left `vectors`."""
    rank, request = call.options.rank, call.request
    if request.info:
        solution = solution._replace(direct=torch.ones_like(values[:, 0], dtype=torch.bool))
    if request.derivative:
        tail = values[:, rank:] if request.keeps_tail else values[:, rank : rank + 1]
        shares = tail / values[:, :1].clamp_min(tiny(values)) if tail.shape[1] else None
        solution = solution._replace(tail_values=shares)
    if request.keeps_tail:
        solution = solution._replace(tail_vectors=vectors[:, rank:].contiguous().resolve_conj())
    return solution


def _from_left_vectors(A: Dense, Uh: Tensor, top: Tensor, call: PlannedCall) -> Triplets:
    """At any scale. `top` is σ₁."""
    scale = magnitude(top, 1).nan_to_num(torch.nan, torch.nan)
    Uh, S, Vh = from_image(Uh, Scaled(A, scale[..., None]).left(Uh), call.context)
    return Triplets(Uh, S * scale, Vh)


@ignoring_nan
def _is_resolved(
    squares: Array, errors: float, goal: Goal, is_measured: bool
) -> tuple[Array, float]:
    """Whether the squares are in range, and the smallest clear of `errors` rounding errors.

    Also the least share that a kept one has of its matrix's first, or 0 if that cannot be read.
    """
    rounding, smallest = limits(squares)
    least = smallest_square(smallest)
    top = squares[:, :1]
    noise = (top * (errors * rounding)).clip(min=least)
    rule = functools.partial(resolves, is_measured=True) if is_measured else resolves_with_cut
    resolved = rule(squares, noise, goal)
    resolved &= (top[:, 0] < 1 / least) & (top[:, 0] > least)
    is_known = not isinstance(squares, Tensor) and resolved.all()
    return resolved, float((squares[:, goal.rank - 1] / top[:, 0]).min()) if is_known else 0.0
