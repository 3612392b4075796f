"""Autograd for `ieigh` on dense tensors: both modes, to any order, under `torch.func` too.

The formulas are in `_derivative/eigen_rules.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._derivative.eigen_rules import EigenPoint, hermitian_outer, hermitian_times, norm_of
from .._derivative.rules import outside
from .._support.autograd import (
    BatchedFunction,
    apply,
    batch_first,
    forward_rule,
    one_graph_node,
    save,
)
from .._support.precision import full_precision
from .._support.registration import LIBRARY
from .._support.torch_private import is_differentiated
from .eigen_ops import Settings, grouped, tail_solve, truncated_eigh


@one_graph_node
def differentiable_eigh(A: Tensor, init: Any, drawn_seed: Any, *rest: Any) -> tuple[Tensor, ...]:
    """`truncated_eigh` with its derivatives. `rest` are the flattened `Settings`."""
    settings = grouped(*rest)
    # An exported graph may be trained later, whatever it was traced with.
    if is_differentiated(A) or torch.compiler.is_exporting():
        settings = settings._replace(request=settings.request._replace(derivative=True))
    return apply(_TruncatedEigh, A, init, drawn_seed, _Leaf(settings))


@dataclass(frozen=True)
class _Leaf:
    """The settings as one argument that `torch.func` does not look into."""

    settings: Settings


class _TruncatedEigh(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> Any:
        A, init, drawn_seed, leaf = inputs
        return truncated_eigh(A, init, drawn_seed, leaf.settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _keep(ctx, inputs[0], inputs[-1], output)
        ctx.save_for_forward(inputs[0], *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        A = ctx.saved_tensors[0]
        with full_precision(A.device):
            point = _point(ctx.leaf, *ctx.saved_tensors)
            pull = point.pull_subspace if ctx.leaf.settings.request.core else point.pull_pairs
            left = pull(*cotangents[:2]) if point.V.numel() else point.V
            gradient = hermitian_outer(left, point.V).to(A.dtype)
        return gradient, *(None for _ in ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, dA: Tensor, *_: Any) -> Any:
        with forward_rule(ctx) as saved, full_precision(dA.device):
            point = _point(ctx.leaf, *saved)
            if point.V.numel() == 0:
                return torch.zeros_like(saved[1]), torch.zeros_like(point.V), None
            push = point.push_subspace if ctx.leaf.settings.request.core else point.push_pairs
            return *push(dA.to(point.V.dtype)), None

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], *inputs: Any) -> Any:
        A, init, seed = batch_first(info, dims, inputs[:3])
        settings = inputs[3].settings
        settings = settings._replace(request=settings.request._replace(raises=False))
        seed = None if seed is None else seed[0]  # A batch shares its random start.
        return differentiable_eigh(A, init, seed, *settings.flattened()), 0


def _keep(ctx: Any, A: Tensor, leaf: _Leaf, output: tuple[Tensor, ...]) -> None:
    ctx.leaf = leaf
    ctx.set_materialize_grads(False)  # A loss on the values alone then skips the solve.
    ctx.mark_non_differentiable(output[2])
    ctx.save_for_backward(A, *output)


def _point(leaf: _Leaf, A: Tensor, values: Tensor, V: Tensor, bounds: Tensor) -> EigenPoint:
    core = values if leaf.settings.request.core else torch.diag_embed(values).to(V.dtype)
    return EigenPoint(
        V, core, norm_of(bounds), lambda b: apply(_Solve, A, core, V, bounds, b, leaf)
    )


class _Solve(BatchedFunction):
    """`X M - A X = ‖A‖ B` for X and B outside the span of V, differentiated implicitly.

    The part of dX outside the span solves the same system for `dB + (H X - X dM) / ‖A‖`. The part
    inside follows from `Vᴴ X = 0`.
    """

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return tail_solve(*inputs[:-1], settings=inputs[-1].settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.leaf = inputs[-1]
        save(ctx, *inputs[:4], output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (A, core, V, bounds, x), (g,) = ctx.saved_tensors, cotangents
        with full_precision(A.device):
            gb = apply(_Solve, A, core.mH, V, bounds, outside(V, g), ctx.leaf)
            scaled = gb / norm_of(bounds)
            gA = hermitian_outer(scaled, x).to(A.dtype)
            return gA, -(x.mH @ scaled), -(x @ (g.mH @ V)), None, gb, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        dA, dM, dV, _, db, _ = tangents
        with forward_rule(ctx) as (A, core, V, bounds, x), full_precision(dA.device):
            b = db + (hermitian_times(dA.to(V.dtype), x) - x @ dM) / norm_of(bounds)
            return apply(_Solve, A, core, V, bounds, outside(V, b), ctx.leaf) - V @ (dV.mH @ x)


def _setup_exported(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _keep(ctx, inputs[0], _Leaf(grouped(*inputs[3:])), output)


# An exported graph holds the bare op, without the Function around it.
torch.library.register_autograd(
    "torch_isvd::truncated_eigh",
    _TruncatedEigh.backward,
    setup_context=_setup_exported,
    lib=LIBRARY,
)
