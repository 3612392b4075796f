"""`V diag(f(λ)) Vᴴ` for Hermitian matrices.

In general this takes two steps. `_leading_subspace` finds V and the core `Vᴴ A V`, and `map_core`
applies f to the core. The commonest use, a first derivative at full rank, has a shorter way.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._full.common import gaps
from .._full.eigh import full_eigh
from .._linalg.blocks import eps, identity_like
from .._linalg.differentiable import matmul
from .._linalg.tolerances import zero_share
from .._support.precision import working_dtype
from .._support.torch_private import is_differentiated, is_plain
from .._support.transforms import may_be_differentiated, traceable_precision, values_are_readable
from .core import differences, map_core, rounding_level, tied_pairs
from .function import ROUNDING, Function, mixes_values, slopes, steps_from_zero
from .null_space import warn_if_arbitrary

_ASYMMETRY = 5e-3  # Of the largest entry: a few times what products in TF32 leave.
_EXACT_ORDERS = 3  # As many derivatives as `map_core` has.


def map_hermitian(A: Tensor, rank: int, f: Function, warn_null_space: bool) -> Tensor:
    """f of the `rank` largest eigenvalues of a dense `(*, n, n)` tensor, in A's dtype."""
    if A.numel() == 0:
        return A.clone()
    H = _hermitian_part(A)
    values, V = (x.flip(-1) for x in full_eigh(H.detach(), False))
    values = _with_exact_zeros(values, eps(A))
    with traceable_precision(A.device):
        if warn_null_space and 0 < rank < A.shape[-1]:  # The cut may divide the null space.
            kept = values[..., :rank]
            warn_if_arbitrary(f, kept, (kept == 0) & (values[..., rank, None] == 0))
        if not may_be_differentiated(H):
            V = V[..., :rank]
            return matmul(V * f(values[..., :rank])[..., None, :], V.mH).to(A.dtype)
        if rank == A.shape[-1] and _is_plain_reverse_mode(H):
            mapped = f(values)
            if not is_differentiated(mapped) and not mixes_values(f, values):
                return _WholeMap.apply(H, values, V, mapped, f).to(A.dtype)
        return _by_series(H, values, V, rank, f).to(A.dtype)


def _hermitian_part(A: Tensor) -> Tensor:
    """`(A + Aᴴ) / 2` in the working dtype. It raises if A is plainly not that."""
    half = A.to(working_dtype(A.dtype)) / 2
    H = half + half.mH
    if values_are_readable(A.device):
        half = half.detach()
        asymmetry, size = ((x.abs().amax((-2, -1))) for x in (half - half.mH, half))
        if (asymmetry > max(_ASYMMETRY, ROUNDING * eps(A)) * size).any():
            worst = float((asymmetry / size).nan_to_num(0).max())
            raise ValueError(
                f"hermitian=True, but A and its conjugate transpose differ by {worst:.1%} of its "
                "largest entry; pass (A + A.mH) / 2 if you mean its Hermitian part"
            )
    return H


def _with_exact_zeros(values: Tensor, input_eps: float) -> Tensor:
    """The eigenvalues, with zeros for those that are only rounding error.

    A covariance has no negative eigenvalue, and f may be undefined at one. So below zero this also
    allows for the rounding of the entries themselves, which grows with the side.
    """
    largest, share = values.abs().amax(-1, keepdim=True), zero_share(values)
    below = max(share, input_eps) + share * values.shape[-1] ** 0.5 / 4
    return values.masked_fill((values <= share * largest) & (values >= -below * largest), 0)


def _is_plain_reverse_mode(H: Tensor) -> bool:
    if torch.compiler.is_compiling() or not is_plain(H):
        return False
    return forward_ad.unpack_dual(H).tangent is None


def _by_series(H: Tensor, values: Tensor, V: Tensor, rank: int, f: Function) -> Tensor:
    V, core = _leading_subspace(H, values, V, rank)
    return matmul(V, map_core(core, f, hermitian=True), V.mH)


def _leading_subspace(H: Tensor, values: Tensor, V: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors and the core `Vᴴ H V`, from all of H's constant eigenpairs.

    The vectors follow only the change of their span, and the core takes the rest. In the basis V,
    H is `Λ + E` with E zero in value. The span is that of `[I; X]`, where

        X Λ₁ - Λ₂ X = E₂₁ + E₂₂ X - X (E₁₁ + E₁₂ X).

    Each substitution makes one more derivative of X exact.
    """
    E = matmul(V.mH, H - H.detach(), V)
    whole = torch.diag_embed(values) + E
    if rank == values.shape[-1]:
        return V, whole
    across = gaps(values)[..., rank:, :rank]
    X = E[..., rank:, :rank] / across
    for _ in range(_EXACT_ORDERS - 1):
        image = E[..., :rank] + matmul(E[..., rank:], X)
        X = (image[..., rank:, :] - matmul(X, image[..., :rank, :])) / across
    overlap = matmul(X.mH, X)
    top = identity_like(overlap) - overlap / 2  # It makes the columns orthonormal again.
    basis = torch.cat([top, matmul(X, top)], dim=-2)
    return matmul(V, basis), matmul(basis.mH, whole, basis)


class _WholeMap(torch.autograd.Function):
    """The map at full rank. Its gradient is `V (Vᴴ G V ∘ K) Vᴴ`, for the divided differences K."""

    @staticmethod
    def forward(
        ctx: Any, H: Tensor, values: Tensor, V: Tensor, mapped: Tensor, f: Function
    ) -> Tensor:
        ctx.f = f
        ctx.save_for_backward(H, values, V, mapped, _divided_differences(f, values, mapped))
        return matmul(V * mapped[..., None, :], V.mH)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (H, values, V, mapped, quotients), (G,) = ctx.saved_tensors, cotangents
        if not torch.is_grad_enabled():
            return matmul(V, matmul(V.mH, G, V) * quotients, V.mH), None, None, None, None
        with traceable_precision(H.device):  # The caller wants to differentiate the gradient.
            if not torch.allclose(ctx.f(values), mapped, atol=0, equal_nan=True):
                raise RuntimeError(
                    "create_graph=True calls f again, and it no longer gives what it gave in the "
                    "forward; bind its variables, as in lambda S, power=power: S**power"
                )
            result = _by_series(H, values, V, values.shape[-1], ctx.f)
            return *torch.autograd.grad(result, H, G, create_graph=True), None, None, None, None


def _divided_differences(f: Function, values: Tensor, mapped: Tensor) -> Tensor:
    """`(fⱼ - fᵢ) / (λⱼ - λᵢ)`, or the mean of the two slopes where that is more accurate."""
    half = slopes(f, values + steps_from_zero(f, values, rounding_level(values))) / 2
    half = half.nan_to_num(0, 0, 0)
    mean_slope = half[..., None, :] + half[..., :, None]
    between, changes = differences(values), differences(mapped)
    rounding = (ROUNDING * eps(mapped) * mapped.abs())[..., None]
    # The slopes win wherever they account for the change of f to within its rounding.
    are_enough = torch.addcmul(changes, mean_slope, between, value=-1).abs_() <= rounding
    return torch.where(are_enough | tied_pairs(values, between), mean_slope, changes / between)
