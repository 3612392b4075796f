"""`V diag(f(λ)) Vᴴ` for Hermitian matrices.

In general this takes two steps. `_leading_subspace` finds V and the core `Vᴴ A V`, and `map_core`
applies f to the core. The commonest use, a first derivative at full rank, has a shorter way.
For a low rank of a large matrix, the solver behind `ieigh` finds V and the core.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._full.common import gaps
from .._full.eigh import full_eigh
from .._linalg.blocks import eps, identity_like
from .._linalg.differentiable import matmul
from .._linalg.small import to_double
from .._linalg.tolerances import zero_share
from .._matrices.hermitian import hermitian_part
from .._op.arguments import Keywords
from .._op.eigen import dense_eigh
from .._planning.options import Request
from .._support.torch_private import is_differentiated, is_plain
from .._support.transforms import may_be_differentiated, traceable_precision, values_are_readable
from .core import differences, map_core, rounding_level, tied_pairs
from .function import ROUNDING, Function, mixes_values, slopes, steps_from_zero
from .null_space import warn_if_arbitrary

# Lanczos and its backward beat a full `eigh` from this side on, up to this share of it as the rank.
_LEAST_SIDE, _RANK_SHARE = 512, 1 / 16
_DOUBLE_TOL = 1e-10  # It keeps float64 results about as good as those of a full `eigh`.
# If one rounding error in the values moves f by this share, its slope moves a few times as much.
_STEEP = 1e-3
_SUBSPACE = Request(core=True, warns=True)
_EXACT_ORDERS = 3  # As many derivatives as `map_core` has.


def map_hermitian(
    A: Tensor, rank: int, f: Function, warn_null_space: bool, options: Keywords
) -> Tensor:
    """f of the `rank` largest eigenvalues of a dense `(*, n, n)` tensor, in A's dtype."""
    if A.numel() == 0:
        return A.clone()
    if A.shape[-1] >= _LEAST_SIDE and 0 < rank <= _RANK_SHARE * A.shape[-1]:
        return _by_ieigh(A, rank, f, warn_null_space, options)
    H = hermitian_part(A, is_checked=values_are_readable(A.device))
    values, V = _eigenpairs(H.detach(), f, rank)
    values = _with_exact_zeros(values, values.abs().amax(-1, keepdim=True), A)
    with traceable_precision(A.device):
        if warn_null_space and 0 < rank < A.shape[-1]:
            _warn_if_cut_in_null_space(f, values, rank)
        if rank == 0:  # Empty factors cannot carry a NaN.
            return (H * 0 + values[..., :1, None] * 0).to(A.dtype)
        if not may_be_differentiated(H):
            V = V[..., :rank]
            return matmul(V * f(values[..., :rank])[..., None, :], V.mH).to(A.dtype)
        if rank == A.shape[-1] and _is_plain_reverse_mode(H):
            mapped = f(values)
            if not is_differentiated(mapped) and not mixes_values(f, values):
                return _WholeMap.apply(H, values, V, mapped, f).to(A.dtype)
        return _by_series(H, values, V, rank, f).to(A.dtype)


def _eigenpairs(H: Tensor, f: Function, rank: int) -> tuple[Tensor, Tensor]:
    """In descending order, and from double precision if f would magnify single's errors."""
    values, V = (x.flip(-1) for x in full_eigh(H, False))
    if values.dtype == torch.float32 and rank > 0 and values_are_readable(H.device):
        with torch.no_grad():
            norm = values.abs().amax(-1, keepdim=True)
            kept = _with_exact_zeros(values, norm, H)[..., :rank]
            mapped, moved = f(kept), f(kept + eps(kept) * norm)
            is_steep = (moved - mapped).abs() > _STEEP * mapped.abs().amax(-1, keepdim=True)
        if is_steep.any():
            precise = full_eigh(to_double(H), False)
            values, V = (
                new.flip(-1).to(old) for new, old in zip(precise, (values, V), strict=True)
            )
    return values, V


def _by_ieigh(
    A: Tensor, rank: int, f: Function, warn_null_space: bool, options: Keywords
) -> Tensor:
    """Without the other eigenpairs. An `init` is left out, since it holds singular vectors."""
    is_double = A.dtype in (torch.float64, torch.complex128)
    options = {**options, "init": None}
    if is_double and options.get("tol") is None and options.get("refine") is None:
        options["tol"] = _DOUBLE_TOL
    core, V, bounds = dense_eigh(A, rank, "largest", options, _SUBSPACE)
    found = core.detach().diagonal(dim1=-2, dim2=-1).real
    seen = torch.cat([found, torch.minimum(bounds[..., 1:], found[..., -1:])], dim=-1)
    values = _with_exact_zeros(seen, bounds[..., :1], A)
    with traceable_precision(A.device):
        if warn_null_space:
            _warn_if_cut_in_null_space(f, values, rank)
        core = core + torch.diag_embed(values[..., :rank] - found)
        return matmul(V, map_core(core, f, hermitian=True), V.mH).to(A.dtype)


def _warn_if_cut_in_null_space(f: Function, values: Tensor, rank: int) -> None:
    kept = values[..., :rank]
    warn_if_arbitrary(f, kept, (kept == 0) & (values[..., rank, None] == 0))


def _with_exact_zeros(values: Tensor, norm: Tensor, A: Tensor) -> Tensor:
    """The eigenvalues, with zeros for those that are only rounding error.

    A covariance has no negative eigenvalue, and f may be undefined at one. So below zero this also
    allows for the rounding of the entries themselves, which grows with the side.
    """
    share = zero_share(values)
    below = max(share, eps(A)) + share * A.shape[-1] ** 0.5 / 4
    return values.masked_fill((values <= share * norm) & (values >= -below * norm), 0)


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
