"""Autograd for dense tensors: reverse and forward mode, to any order, under `torch.func` too.

Three layers make that work. The custom ops hide the loops. An `autograd.Function` around each adds
`jvp` and `vmap`. `decompose` at the bottom is opaque to Dynamo, which cannot
trace such a Function, and transparent to the compiler stages after it.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._linalg.precision import full_precision
from .._matrices.base import gradient_factors
from . import custom_ops
from .arguments import Packed
from .custom_ops import CENTER, INLINE, PRODUCT, RAISE
from .inlined import try_inlined
from .rules import Point, outside, unit_of


@dataclass(frozen=True)
class _Call:
    """The arguments that are not tensors, as one leaf that `torch.func` does not look into."""

    flags: int
    packed: Packed

    def solve_settings(self) -> tuple[bool, float | None, int | None]:
        _, _, _, _, refine, tol, *_ = self.packed
        return bool(self.flags & CENTER), tol, refine

    def centered(self, columns: Tensor) -> Tensor:
        return columns - columns.mean(-2, keepdim=True) if self.flags & CENTER else columns


@contextlib.contextmanager
def _forward_rule(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved tensors, for a `jvp` that an outer `jvp` can differentiate.

    PyTorch runs `jvp` with forward mode off, so forward over forward would silently lose terms.
    It is switched back on, and the tangents of the level being computed are dropped instead.
    """
    saved = ctx.saved_tensors
    with forward_ad._set_fwd_grad_enabled(True), full_precision(saved[0].device):
        # There is only level 0, but a compiled graph enters it without telling `forward_ad`.
        yield [forward_ad.unpack_dual(tensor, level=0).primal for tensor in saved]


class _Decompose(torch.autograd.Function):
    @staticmethod
    def forward(A: Tensor, U: Any, Vh: Any, seed: Any, call: _Call) -> Any:
        if call.flags & INLINE and (results := try_inlined(A, call.flags, call.packed)):
            return results
        return custom_ops.decompose(A, U, Vh, seed, call.flags, *call.packed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _keep(ctx, inputs, output)
        ctx.save_for_forward(inputs[0], *output[1:4])

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        return _gradient(ctx, *cotangents[:4]), None, None, None, None

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *inputs: Any) -> Any:
        seed, call = inputs[3:]
        if dims[3] is not None:  # A batch shares its sketches, so one of the seeds is enough.
            seed = seed.select(dims[3], 0)
        quiet = _Call(call.flags & ~RAISE, call.packed)
        return _Decompose.apply(*_batch_first(info, dims, inputs[:3]), seed, quiet), 0

    @staticmethod
    def jvp(ctx: Any, dA: Tensor, *_: Any) -> Any:
        with _forward_rule(ctx) as (A, U, S, Vh):
            if U.shape[-1] == 0:
                dL = dA * 0 if ctx.call.flags & PRODUCT else None
                return dL, *map(torch.zeros_like, (U, S, Vh)), *[None] * 6
            point, change = _point(ctx.call, A, U, S, Vh), ctx.call.centered(dA.to(U.dtype))
            if ctx.call.flags & PRODUCT:
                dL, dU, dS, dV = point.push_product(change)
                dL = dL.to(A.dtype)
            else:
                dL, (dU, dS, dV) = None, point.push_triplets(change)
            return dL, dU, dS, dV.mH.resolve_conj(), *[None] * 6


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.call = inputs[4]
    ctx.set_materialize_grads(False)  # A loss on S alone then skips the solve.
    ctx.mark_non_differentiable(*output[4:], *(() if ctx.call.flags & PRODUCT else output[:1]))
    ctx.save_for_backward(inputs[0], *output[1:4])


def _point(call: _Call, A: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> Point:
    def solve(core: Tensor, b: Tensor, c: Tensor) -> Any:
        return _SolveTail.apply(A, U, core, Vh, b, c, call)

    return Point(U, S if call.flags & PRODUCT else torch.diag_embed(S).to(U.dtype), Vh.mH, solve)


def _gradient(ctx: Any, gL: Any, gU: Any, gS: Any, gVh: Any) -> Tensor:
    A, U, S, Vh = ctx.saved_tensors
    if U.shape[-1] == 0:
        return torch.zeros_like(A)
    with full_precision(A.device):
        point, gV = _point(ctx.call, A, U, S, Vh), None if gVh is None else gVh.mH
        if ctx.call.flags & PRODUCT:
            sides = point.pull_subspaces(gU, gS, gV, None if gL is None else gL.to(U.dtype))
        else:
            sides = point.pull_triplets(gU, gS, gV)
        left, right = gradient_factors(U, point.V, *sides)
        return (ctx.call.centered(left) @ right.mH).to(A.dtype)


class _SolveTail(torch.autograd.Function):
    """`X M - D Y = σ₁ b` and `Y Mᴴ - Dᴴ X = σ₁ c`, differentiated implicitly.

    Wherever U and V are singular subspaces, `D = (I - U Uᴴ) A`; so V needs no derivative.
    """

    @staticmethod
    def forward(A: Any, U: Any, core: Any, Vh: Any, b: Any, c: Any, call: _Call) -> Any:
        return custom_ops.solve_tail(A, U, core, Vh, b, c, *call.solve_settings())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call = inputs[6]
        ctx.save_for_backward(*inputs[:4], *output)
        ctx.save_for_forward(*inputs[:4], *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        A, U, core, Vh, x, y = ctx.saved_tensors
        with full_precision(A.device):
            gb, gc = _SolveTail.apply(A, U, core.mH, Vh, *cotangents, ctx.call)
            unit, matrix = unit_of(core), ctx.call.centered(A.to(U.dtype))
            gD = (gb @ y.mH + x @ gc.mH) / unit
            gA = ctx.call.centered(outside(U, gD)).to(A.dtype)
            gU = -(gD @ (matrix.mH @ U) + matrix @ (gD.mH @ U))
            return gA, gU, -(x.mH @ gb + gc.mH @ y) / unit, None, gb, gc, None

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *inputs: Any) -> Any:
        return _SolveTail.apply(*_batch_first(info, dims, inputs[:6]), inputs[6]), 0

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        dA, dU, dM, _, db, dc, _ = tangents
        with _forward_rule(ctx) as (A, U, core, Vh, x, y):
            unit, matrix = unit_of(core), ctx.call.centered(A.to(U.dtype))
            dD = outside(U, ctx.call.centered(dA.to(U.dtype)))
            dD = dD - dU @ (U.mH @ matrix) - U @ (dU.mH @ matrix)
            b, c = db + (dD @ y - x @ dM) / unit, dc + (dD.mH @ x - y @ dM.mH) / unit
            return _SolveTail.apply(A, U, core, Vh, b, c, ctx.call)


def _batch_first(info: Any, dims: Sequence[Any], tensors: Sequence[Tensor | None]) -> list[Any]:
    def move(tensor: Tensor, dim: int | None) -> Tensor:
        if dim is None:
            return tensor.expand(info.batch_size, *tensor.shape)
        return tensor.movedim(dim, 0)

    return [None if t is None else move(t, dim) for t, dim in zip(tensors, dims, strict=False)]


def _setup_exported(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _keep(ctx, (*inputs[:4], _Call(inputs[4], inputs[5:])), output)


def _backward_exported(ctx: Any, *cotangents: Any) -> Any:
    return _gradient(ctx, *cotangents[:4]), *[None] * (len(ctx.needs_input_grad) - 1)


# An exported graph holds the bare op, without the Function around it.
custom_ops.decompose.register_autograd(_backward_exported, setup_context=_setup_exported)


@torch.compiler.allow_in_graph
def decompose(A: Tensor, U: Any, Vh: Any, seed: Any, flags: int, packed: Packed) -> Any:
    """`custom_ops.decompose` with all its derivatives."""
    return _Decompose.apply(A, U, Vh, seed, _Call(flags, packed))
