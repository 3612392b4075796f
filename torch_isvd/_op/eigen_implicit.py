"""`ieigh`'s values and first derivatives for every input that is not a dense tensor."""

from typing import Any

import torch
from torch import Tensor

from .._derivative.eigen_rules import EigenPoint, norm_of
from .._derivative.eigen_solve import solve_outside
from .._linalg.context import Context
from .._matrices.base import ImplicitMatrix, Matrix
from .._matrices.hermitian import implicit_hermitian
from .._solvers.hermitian.pipeline import solve
from .._solvers.hermitian.solvers import EigenCall
from .._support.precision import full_precision
from .eigen_ops import Settings, blank_pairs, starting_block
from .implicit import refuse_higher_derivatives
from .reporting import report


def implicit_eigh(
    A: ImplicitMatrix, input_dtype: torch.dtype, init: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """The values and the vectors, in A's batch shape."""
    which, request, options = settings
    if 0 in (*A.shape, options.rank):
        like = torch.empty(0, dtype=A.dtype, device=A.device)
        return blank_pairs(torch.Size((*A.batch_shape, *A.shape[1:])), settings, like)[:2]
    with full_precision(A.device):
        with torch.no_grad():
            hermitian = implicit_hermitian(A, torch.finfo(input_dtype).eps)
            context = Context(options.seed, A.device, adaptive=not options.is_fixed)
            call = EigenCall(which, options, request, context)
            solution = solve(hermitian, call, starting_block(init))
        report(solution.unflattened(A.batch_shape), options, request)
        values, V = solution.S, solution.U
        leaves = A.leaves(V, V)
    if leaves:
        known = values, V, solution.tail_values
        values, V = _Attach.apply(A, hermitian, settings, known, *leaves)
    return values.view(*A.batch_shape, -1), V.view(*A.batch_shape, *V.shape[1:])


class _Attach(torch.autograd.Function):
    """Makes finished eigenpairs depend on the source's leaves."""

    @staticmethod
    def forward(
        ctx: Any, A: ImplicitMatrix, hermitian: Matrix, settings: Settings, known: Any, *leaves: Any
    ) -> Any:
        ctx.A, ctx.hermitian, ctx.settings = A, hermitian, settings
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*known, *leaves)  # The leaves, so that autograd sees any edit.
        return known[:2]

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        refuse_higher_derivatives()
        (values, V, bounds), settings = ctx.saved_tensors[:3], ctx.settings

        def solve(b: Tensor) -> Tensor:
            known, options = (values, V.mH.resolve_conj(), bounds), settings.solve_options
            return solve_outside(ctx.hermitian, known, b.mH, settings.which, options).mH

        point = EigenPoint(V, torch.diag_embed(values), norm_of(bounds), solve)
        with full_precision(V.device):
            half = point.pull_pairs(*cotangents) / 2
            return None, None, None, None, *ctx.A.gradients(V, V, half, half)
