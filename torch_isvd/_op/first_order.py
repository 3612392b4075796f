"""Values and first derivatives for every input that is not a dense tensor."""

from typing import Any

import torch
from torch import Tensor

from .._derivative.rules import Point
from .._derivative.tail import Effort, Tail, solve_tail
from .._linalg.context import Context
from .._matrices.base import Source
from .._planning.options import Options, Request
from .._planning.rank_rule import RankRule
from .._solvers.batches import warm_start
from .._solvers.extract import Triplets
from .._solvers.outcome import Outcome, blank_outcome, conclude
from .._solvers.pipeline import decompose
from .._support.precision import full_precision
from .checks import report


def decompose_source(
    A: Source,
    options: Options,
    request: Request,
    init: tuple[Tensor | None, Tensor | None],
    rule: RankRule | None = None,
) -> Outcome:
    """The outcome in A's batch shape, with no product."""
    request, tail = request._replace(product=False), Tail()
    with full_precision(A.device):
        if 0 in (*A.shape, options.rank):
            like = torch.empty(0, dtype=A.dtype, device=A.device)
            outcome = blank_outcome(A.shape, options.rank, request, like)
        else:
            with torch.no_grad():
                context = Context(options.seed, A.device, adaptive=not options.is_fixed)
                found = decompose(A, options, request, warm_start(*init), context, rule)
                outcome, tail = conclude(found, request, A.dtype), Tail(found.tail_values)
        report(outcome.unflattened(A.batch_shape), options, request)
        leaves = A.leaves(outcome.U, outcome.Vh.mH) if outcome.U.numel() else ()
    if leaves:
        effort = Effort(options.tol, options.refine, options.max_memory)
        U, S, Vh = _Attach.apply(A, tail, effort, outcome[:3], *leaves)
        outcome = outcome._replace(U=U, S=S, Vh=Vh)
    return outcome.unflattened(A.batch_shape)


class _Attach(torch.autograd.Function):
    """Makes finished factors depend on the source's leaves."""

    @staticmethod
    def forward(
        ctx: Any, A: Source, tail: Tail, effort: Effort, factors: Any, *leaves: Tensor
    ) -> Any:
        ctx.A, ctx.tail, ctx.effort = A, tail, effort
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*factors, *leaves)  # The leaves, so that autograd sees any edit.
        return factors

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "sparse, operator and sharded input has first derivatives only, so "
                "create_graph=True is not supported; pass a dense tensor for higher ones"
            )
        A, (U, S, Vh), (gU, gS, gVh) = ctx.A, ctx.saved_tensors[:3], cotangents
        is_core = S.ndim == 3
        core = S if is_core else torch.diag_embed(S).to(U.dtype)

        def solve(_: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            triplets = Triplets(U.mH, core.diagonal(dim1=-2, dim2=-1).real, Vh)
            x, y = solve_tail(A, triplets, ctx.tail, b.mH, c.mH, ctx.effort)
            return x.mH, y.mH

        point = Point(U, core, Vh.mH, solve)
        pull = point.pull_subspaces if is_core else point.pull_triplets
        with full_precision(A.device):
            sides = pull(gU, gS, None if gVh is None else gVh.mH)
            return None, None, None, None, *A.gradients(U, point.V, *sides)
