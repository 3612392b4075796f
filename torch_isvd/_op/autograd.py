"""Autograd for dense tensors: reverse and forward mode, to any order, under `torch.func` too.

An `autograd.Function` around each op of `custom_ops.py` adds `backward`, `jvp` and `vmap`. The
formulas are in `_derivative/rules.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._derivative.programs import low_rank_gradient
from .._derivative.rules import Point, outside, unit_of
from .._derivative.system import SolveOptions
from .._kernels import library
from .._linalg.differentiable import matmul
from .._matrices.means import subtract_means
from .._planning.options import Options, Request
from .._solvers.batches import is_factored_whole
from .._solvers.solution import Solution
from .._support.autograd import batch_first, forward_rule
from .._support.precision import full_precision
from .._support.registration import LIBRARY, register
from .._support.torch_private import (
    apply_quickly,
    is_differentiated,
    is_plain,
    is_transforming,
    never_compiled,
)
from . import custom_ops, schemas
from .custom_ops import System
from .schemas import ExtraInputs

_SYMBOLS = (torch.SymInt, torch.SymFloat)


def differentiable_svd(
    A: Tensor, extra: ExtraInputs, options: Options, request: Request
) -> Solution:
    """`custom_ops.truncated_svd` with all its derivatives, and the accuracy that they need."""
    # An exported graph may be trained later, whatever it was traced with.
    if not request.derivative and (is_differentiated(A) or torch.compiler.is_exporting()):
        request = request._replace(derivative=True)
    if not request.derivative and not is_transforming():
        return custom_ops.truncated_svd(A, extra, options, request)
    # Whether the tail is kept decides the results' shapes, so it must follow from plain sizes.
    is_static = not any(isinstance(x, _SYMBOLS) for x in (*A.shape, *options))
    if (
        request.derivative
        and is_static
        and not (is_transforming() or torch.compiler.is_exporting())
    ):
        request = request._replace(keeps_tail=is_factored_whole(A, options, request))
    return Solution(*apply_quickly(_TruncatedSVD, A, *extra, _Settings(options, request)))


@dataclass(frozen=True)
class _Settings:
    """The arguments that are not tensors, as one leaf that `torch.func` does not look into."""

    options: Options
    request: Request

    def solve(self, system: System) -> tuple[Tensor, Tensor]:
        options = SolveOptions(self.options.tol, self.options.refine, self.options.max_memory)
        return custom_ops.tail_solve(system, options, self.request.center)

    def centered(self, columns: Tensor) -> Tensor:
        return subtract_means(columns) if self.request.center else columns


class _TruncatedSVD(torch.autograd.Function):
    """Takes A, the fields of `ExtraInputs` and a `_Settings`; returns those of `Solution`."""

    @staticmethod
    def forward(*inputs: Any) -> Any:
        A, *extra, call = inputs
        return tuple(custom_ops.truncated_svd(A, ExtraInputs(*extra), call.options, call.request))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_forward(*_keep(ctx, inputs[0], inputs[-1], Solution(*output)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        return _only_first(_gradient(ctx, Solution(*cotangents)), ctx)

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *inputs: Any) -> Any:
        A, *fields = batch_first(info, dims, inputs[:-1])
        extra, call = ExtraInputs(*fields), inputs[-1]
        if extra.drawn_seed is not None:  # A batch shares its sketches, so one seed is enough.
            extra = extra._replace(drawn_seed=extra.drawn_seed[0])
        solution = differentiable_svd(A, extra, call.options, call.request._replace(raises=False))
        # Only the levels inside this one need not know of a derivative that the outer ones take.
        if not call.request.derivative:
            solution = solution._replace(tail_values=None, tail_vectors=None)
        return tuple(solution), tuple(None if field is None else 0 for field in solution)

    @staticmethod
    def jvp(ctx: Any, dA: Tensor, *_: Any) -> Any:
        call = ctx.call
        with forward_rule(ctx) as saved, full_precision(dA.device):
            A, U, S, Vh = saved[:4]
            if U.shape[-1] == 0:
                dL = dA * 0 if call.request.product else None
                return tuple(Solution(U, S, Vh).map(torch.zeros_like)._replace(product=dL))
            point, change = _point(call, *saved), call.centered(dA.to(U.dtype))
            dU, dS, dV = (point.push_subspaces if call.request.core else point.push_triplets)(
                change
            )
            dL = point.product_change(dU, dS, dV).to(A.dtype) if call.request.product else None
            return tuple(Solution(dU, dS, dV.mH.resolve_conj(), dL))


def _keep(ctx: Any, A: Tensor, call: _Settings, solution: Solution) -> tuple[Any, ...]:
    """Save what `_point` takes, and return it."""
    ctx.call = call
    ctx.set_materialize_grads(False)  # A loss on S alone then skips the solve.
    constants = solution[Solution._fields.index("product") + call.request.product :]
    ctx.mark_non_differentiable(*(field for field in constants if field is not None))
    saved = A, solution.U, solution.S, solution.Vh, solution.tail_values, solution.tail_vectors
    ctx.save_for_backward(*saved)
    return saved


def _point(call: _Settings, A: Tensor, U: Tensor, S: Tensor, Vh: Tensor, *tail: Any) -> Point:
    def solve(core: Tensor, b: Tensor, c: Tensor) -> Any:
        system = System(A, U, core, Vh, b, c, *tail)
        if is_plain(*system) and not any(map(is_differentiated, (A, b, c))):
            return call.solve(system)
        return _SolveTail.apply(*system, call)

    return Point(U, S if call.request.core else torch.diag_embed(S).to(U.dtype), Vh.mH, solve)


def _gradient(ctx: Any, cotangents: Solution) -> Tensor:
    call, saved, (gU, gS, gVh, gL) = ctx.call, ctx.saved_tensors, cotangents[:4]
    if gL is not None and gU is None and gS is None and gVh is None and _is_final(call, saved, gL):
        if is_plain(saved[0], gL):
            return _low_rank_gradient(*saved[:5], gL=gL)
        if custom_ops.is_just_compiling() and library.serves(gL.dtype, gL.device):
            return torch.ops.torch_isvd.low_rank_gradient(*saved[:5], gL)
    return _by_formulas(call, saved, gU, gS, gVh, gL)


def _is_final(call: _Settings, saved: Sequence[Any], gL: Tensor) -> bool:
    """Whether this is the usual gradient, of which no further derivative will be taken."""
    options, A = call.options, saved[0]
    if saved[5] is not None or (options.tol, options.refine, options.max_memory) != (None,) * 3:
        return False
    is_nested = torch.is_grad_enabled() or is_differentiated(A) or is_differentiated(gL)
    return not (call.request.center or is_nested or is_transforming())


def _low_rank_gradient(
    A: Tensor, U: Tensor, core: Tensor, Vh: Tensor, tail: Tensor, gL: Tensor
) -> Tensor:
    gradient = low_rank_gradient(A, U, core, Vh, gL)
    if gradient is not None:
        return gradient
    call = _Settings(Options(U.shape[-1]), Request(core=True, product=True))
    return _by_formulas(call, (A, U, core, Vh, tail, None), None, None, None, gL)


def _by_formulas(call: _Settings, saved: Sequence[Any], *cotangents: Tensor | None) -> Tensor:
    (A, U, *_), (gU, gS, gVh, gL) = saved, cotangents
    if U.shape[-1] == 0:
        return torch.zeros_like(A)
    with full_precision(A.device):
        point, gV = _point(call, *saved), None if gVh is None else gVh.mH
        if call.request.core:
            sides = point.pull_subspaces(gU, gS, gV, None if gL is None else gL.to(U.dtype))
        else:
            sides = point.pull_triplets(gU, gS, gV)
        return call.centered(point.gradient(*sides)).to(A.dtype)


def _only_first(gradient: Tensor, ctx: Any) -> tuple[Tensor | None, ...]:
    return gradient, *(None for _ in ctx.needs_input_grad[1:])


class _SolveTail(torch.autograd.Function):
    """`X M - D Y = σ₁ b` and `Y Mᴴ - Dᴴ X = σ₁ c`, differentiated implicitly.

    It takes the fields of `System` and a `_Settings`. Wherever U and V are singular subspaces,
    `D = (I - U Uᴴ) A`; so V needs no derivative.
    """

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return inputs[-1].solve(System(*inputs[:-1]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, (x, y) = inputs[-1], output
        solved = System(*inputs[:-1])._replace(b=x, c=y)
        ctx.save_for_backward(*solved)
        ctx.save_for_forward(*solved)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        A, U, core, Vh, x, y, *tail = ctx.saved_tensors
        with full_precision(A.device):
            gb, gc = _SolveTail.apply(A, U, core.mH, Vh, *cotangents, *tail, ctx.call)
            unit, matrix = unit_of(core), ctx.call.centered(A.to(U.dtype))
            gD = (matmul(gb, y.mH) + matmul(x, gc.mH)) / unit
            gA = ctx.call.centered(outside(U, gD)).to(A.dtype)
            gU = -(matmul(gD, matmul(matrix.mH, U)) + matmul(matrix, matmul(gD.mH, U)))
            gM = -(matmul(x.mH, gb) + matmul(gc.mH, y)) / unit
            return *System(gA, gU, gM, None, gb, gc, None, None), None  # type: ignore[arg-type]

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *inputs: Any) -> Any:
        return _SolveTail.apply(*batch_first(info, dims, inputs[:-1]), inputs[-1]), 0

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        dA, dU, dM, _, db, dc, *_ = tangents
        with forward_rule(ctx) as (A, U, core, Vh, x, y, *tail), full_precision(A.device):
            unit, matrix = unit_of(core), ctx.call.centered(A.to(U.dtype))
            dD = outside(U, ctx.call.centered(dA.to(U.dtype)))
            dD = dD - matmul(dU, matmul(U.mH, matrix)) - matmul(U, matmul(dU.mH, matrix))
            b = db + (matmul(dD, y) - matmul(x, dM)) / unit
            c = dc + (matmul(dD.mH, x) - matmul(y, dM.mH)) / unit
            return _SolveTail.apply(A, U, core, Vh, b, c, *tail, ctx.call)


def _setup_exported(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    A, _, options, request = schemas.grouped(inputs)
    _keep(ctx, A, _Settings(options, request), schemas.from_results(output, request))


def _backward_exported(ctx: Any, *cotangents: Any) -> Any:
    gradients = schemas.from_results(cotangents, ctx.call.request)
    return _only_first(_gradient(ctx, gradients), ctx)


# On a CPU with kernels, this one node is quicker than what a compiler makes of the formulas.
register(
    "low_rank_gradient(Tensor A, Tensor U, Tensor core, Tensor Vh, Tensor tail, Tensor g)"
    " -> Tensor",
    never_compiled(lambda *tensors: _low_rank_gradient(*tensors).contiguous()),
    lambda A, *_: A.new_empty(A.shape),
)
# An exported graph holds the bare op, without the Function around it.
torch.library.register_autograd(
    "torch_isvd::truncated_svd",
    _backward_exported,
    setup_context=_setup_exported,
    lib=LIBRARY,
)
