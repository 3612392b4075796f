"""Values and first derivatives for every input that is not a dense tensor."""

from typing import Any

import torch
from torch import Tensor

from .._derivative.rules import Point
from .._derivative.system import SolveOptions, Tail
from .._derivative.tail import solve_tail
from .._linalg.context import Context
from .._matrices.base import ImplicitMatrix
from .._matrices.triplets import Triplets
from .._planning.options import Options, Request
from .._solvers.batches import warm_start
from .._solvers.hermitian import singular
from .._solvers.rank_search import solve as rank_search
from .._solvers.solution import Solution, blank_solution
from .._support.precision import full_precision
from .reporting import report


def decompose_implicit(
    A: ImplicitMatrix,
    options: Options,
    request: Request,
    init: tuple[Tensor | None, Tensor | None],
) -> Solution:
    """The solution in A's batch shape, with no product."""
    request, tail = request._replace(product=False), Tail()
    with full_precision(A.device):
        if 0 in (*A.shape, options.rank):
            like = torch.empty(0, dtype=A.dtype, device=A.device)
            solution = blank_solution(A.shape, options.rank, request, like)
        else:
            with torch.no_grad():
                context = Context(options.seed, A.device, adaptive=not options.is_fixed)
                solve = (singular if request.rule is None else rank_search).solve
                solution = solve(A, options, request, warm_start(*init), context)
                tail = Tail(solution.tail_values)
        report(solution.unflattened(A.batch_shape), options, request)
        leaves = A.leaves(solution.U, solution.Vh.mH) if solution.U.numel() else ()
    if leaves:
        solve_options = SolveOptions(options.tol, options.refine, options.max_memory)
        U, S, Vh = _Attach.apply(A, tail, solve_options, solution[:3], *leaves)
        solution = solution._replace(U=U, S=S, Vh=Vh)
    return solution.unflattened(A.batch_shape)


def refuse_higher_derivatives() -> None:
    """For the start of a `backward`."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "sparse, operator and sharded input has first derivatives only, so "
            "create_graph=True is not supported; pass a dense tensor for higher ones"
        )


class _Attach(torch.autograd.Function):
    """Makes finished factors depend on the source's leaves."""

    @staticmethod
    def forward(
        ctx: Any,
        A: ImplicitMatrix,
        tail: Tail,
        solve_options: SolveOptions,
        factors: Any,
        *leaves: Tensor,
    ) -> Any:
        ctx.A, ctx.tail, ctx.solve_options = A, tail, solve_options
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*factors, *leaves)  # The leaves, so that autograd sees any edit.
        return factors

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        refuse_higher_derivatives()
        A, (U, S, Vh), (gU, gS, gVh) = ctx.A, ctx.saved_tensors[:3], cotangents
        is_core = S.ndim == 3
        core = S if is_core else torch.diag_embed(S).to(U.dtype)

        def solve(_: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            triplets = Triplets(U.mH, core.diagonal(dim1=-2, dim2=-1).real, Vh)
            x, y = solve_tail(A, triplets, ctx.tail, b.mH, c.mH, ctx.solve_options)
            return x.mH, y.mH

        point = Point(U, core, Vh.mH, solve)
        pull = point.pull_subspaces if is_core else point.pull_triplets
        with full_precision(A.device):
            sides = pull(gU, gS, None if gVh is None else gVh.mH)
            return None, None, None, None, *A.gradients(U, point.V, *sides)
