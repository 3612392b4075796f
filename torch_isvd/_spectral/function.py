"""What can be learned about a caller's function of the `(*, k)` values by calling it."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.blocks import eps, tiny
from .._support.torch_private import is_transforming

Function = Callable[[Tensor], Tensor]

ROUNDING = 4
"""A few operations leave up to this many eps of error in f's result."""

_CHANGED = 64  # In eps. A compiler may round two calls differently, but by less than this.
# Between zero and this share of a small step, a smooth f changes by that share of what it does over
# the whole step, and a square root by 2⁻¹⁰. The second number lies between the two.
_SHORT_STEP, _SMOOTH_CHANGE = 2.0**-20, 2.0**-14


def checked(f: Function) -> Function:
    """`f`, with a clear error for a result of the wrong kind."""

    def call(S: Tensor) -> Tensor:
        values = f(S.clone())  # It may work in place.
        if not isinstance(values, Tensor) or values.is_complex():
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(f"f must return a real tensor, such as torch.ones_like(S), got {kind}")
        if values.shape != S.shape:
            raise ValueError(
                f"f must act on each value alone, but it returned shape {tuple(values.shape)} "
                f"for shape {tuple(S.shape)}"
            )
        return values.to(S.dtype)

    return call


def can_take_slopes() -> bool:
    """Whether `slopes` can run. Where it cannot, no second derivative can be taken either."""
    return not torch.compiler.is_compiling() or is_transforming()


def slopes(f: Function, S: Tensor, weights: Tensor | None = None) -> Tensor:
    """The gradient of `Σ weights f(S)`, which is f'(S) by default. It can be nested."""
    weights = torch.ones_like(S) if weights is None else weights
    if is_transforming():
        return torch.func.vjp(f, S)[1](weights)[0]
    is_nested = S.requires_grad
    # The hooks hide this small graph from activation checkpointing, which would recompute for it.
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x):
        S = S if is_nested else S.detach().requires_grad_()
        values = f(S)
        if not values.requires_grad:
            return torch.zeros_like(S)
        return torch.autograd.grad(
            values, S, weights, create_graph=is_nested, materialize_grads=True
        )[0]


def mixes_values(f: Function, S: Tensor) -> Tensor:
    """Whether changing some values changes f's result for others, as in `S / S.norm()`."""
    places = torch.arange(S.shape[-1], device=S.device)
    for dim in range(S.ndim - 1):  # A chequerboard, so that mixing along any dimension shows.
        shape = (-1, *[1] * (S.ndim - dim - 1))
        places = places + torch.arange(S.shape[dim], device=S.device).view(shape)
    is_even, values = places % 2 == 0, f(S).detach()
    others = torch.where(
        is_even, f(torch.where(is_even, S, 1.25 * S)), f(torch.where(is_even, 1.25 * S, S))
    )
    return ((others.detach() - values).abs() > _CHANGED * eps(S) * values.abs()).any()


def steps_from_zero(f: Function, S: Tensor, level: Tensor) -> Tensor:
    """How far above each zero in S to take f', and 0 for the other values.

    Where f has no derivative at zero, as sqrt has none, the step is the rounding `level`. Where it
    has one, the step is too short to matter.
    """
    long = level.clamp_min(tiny(S)) * (S == 0)
    short = (_SHORT_STEP * level).clamp_min(tiny(S)) * (S == 0)
    start, near, far = (f(x).detach() for x in (S, S + short, S + long))
    allowed = _SMOOTH_CHANGE * (far - start).abs() + ROUNDING * eps(S) * start.abs()
    return torch.where((near - start).abs() <= allowed, short, long)
