"""Values and first derivatives for every input that is not a dense tensor."""

from typing import Any

import torch
from torch import Tensor

from .._linalg.context import Context
from .._linalg.precision import full_precision
from .._matrices.base import Source
from .._stages.batches import trivial_outcome, warm_start
from .._stages.extract import Triplets
from .._stages.options import Options
from .._stages.pipeline import Outcome, decompose
from .._stages.tail import solve_tail
from .custom_ops import MEASURE, PRODUCT, RAISE, WARN
from .results import require_finite, warn_unconverged
from .rules import Point


def decompose_source(
    A: Source, options: Options, init: tuple[Tensor | None, Tensor | None], flags: int
) -> Outcome:
    """The outcome in A's batch shape. With `PRODUCT`, S is the core matrix of `rules.py`."""
    with full_precision(A.device):
        if 0 in (*A.shape, options.rank):
            like = torch.empty(0, dtype=A.dtype, device=A.device)
            outcome = trivial_outcome(A.shape, options.rank, like)
        else:
            context = Context.seeded(options.seed, A.device, adaptive=not options.is_fixed)
            with torch.no_grad():
                start, measure = warm_start(*init), bool(flags & MEASURE)
                outcome = decompose(A, options, start, context, measure=measure)
        if flags & RAISE:
            require_finite(outcome.finite.view(A.batch_shape))
        if flags & WARN:
            warn_unconverged(outcome, options)
        U, S, Vh, *rest = outcome
        if flags & PRODUCT:
            S = torch.diag_embed(S).to(U.dtype)
        leaves = A.leaves(U, Vh.mH) if U.numel() else ()
    if leaves:
        U, S, Vh = _Attach.apply(A, options, (U, S, Vh), *leaves)
    return Outcome(*(field.view((*A.batch_shape, *field.shape[1:])) for field in (U, S, Vh, *rest)))


class _Attach(torch.autograd.Function):
    """Makes finished factors depend on the source's leaves."""

    @staticmethod
    def forward(ctx: Any, A: Source, options: Options, factors: Any, *leaves: Tensor) -> Any:
        ctx.A, ctx.options = A, options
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
        (U, S, Vh), (gU, gS, gVh) = ctx.saved_tensors[:3], cotangents
        A, options = ctx.A, ctx.options
        core = S if S.ndim == 3 else torch.diag_embed(S).to(U.dtype)

        def solve(_: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
            triplets = Triplets(U.mH, core.diagonal(dim1=-2, dim2=-1).real, Vh)
            x, y = solve_tail(A, triplets, b.mH, c.mH, tol=options.tol, refine=options.refine)
            return x.mH, y.mH

        point = Point(U, core, Vh.mH, solve)
        pull = point.pull_subspaces if S.ndim == 3 else point.pull_triplets
        with full_precision(A.device):
            sides = pull(gU, gS, None if gVh is None else gVh.mH)
            return None, None, None, *A.gradients(U, point.V, *sides)
