"""The derivative of the truncated SVD; docs/method.md derives it.

Differentiating `A V = U M` and `Aᴴ U = V Mᴴ` gives `dU = U Ωu + X` and `dV = V Ωv + Y`, where X and
Y lie outside the kept spans and come from the tail solve. There are two ways to fix the Ω:

- *Triplets* keep M diagonal, which takes the gaps between kept values.
- *Subspaces* set Ω = 0 and let `dM = Uᴴ dA V` be full. No gap but the cut's appears. The formulas
  hold for any M, so `U M Vᴴ` gets exact derivatives of every order, ties or not.

Everything here is differentiable PyTorch, which is what makes higher derivatives work.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.blocks import tiny
from .._linalg.differentiable import matmul
from .._linalg.products import checked_multiply
from .._linalg.tolerances import tie_level, zero_level
from .._matrices.base import gradient_factors
from .._support.torch_private import is_differentiated, is_plain, is_transforming

_KERNEL_BATCH = 256  # From here, the checks before a kernel cost less than it saves.

Solve = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""`(M, b, c) -> σ₁ X, σ₁ Y` where `X M - D Y = b` and `Y Mᴴ - Dᴴ X = c`."""


def _suits_kernel(first: Tensor, second: Tensor) -> bool:
    """Whether these are many matrices, and their product will not be differentiated again."""
    count = first.shape[0] if first.ndim == 3 else 0
    is_many = type(count) is int and count >= _KERNEL_BATCH and is_plain(first, second)
    return is_many and not (is_differentiated(first) or is_differentiated(second))


def _matmul(first: Tensor, second: Tensor) -> Tensor:
    if _suits_kernel(first, second):
        return checked_multiply(first.detach(), second.detach())
    # The derivative of a plain product would run under the caller's autocast.
    is_nested = torch.is_grad_enabled() and (first.requires_grad or second.requires_grad)
    return matmul(first, second) if is_nested or is_transforming() else first @ second


def outside(basis: Tensor, columns: Tensor) -> Tensor:
    return columns - _matmul(basis, _matmul(basis.mH, columns))


def unit_of(core: Tensor) -> Tensor:
    """σ₁ as a constant, shaped `(*, 1, 1)`. Working relative to it keeps every term in range."""
    top = core.detach()[..., :1, :1].real
    return top.clamp_min(tiny(top)).masked_fill(top == 0, 1)


@dataclass(frozen=True)
class Point:
    """The factors at which the derivative is taken. `core` is the k x k matrix M."""

    U: Tensor
    core: Tensor
    V: Tensor
    solve: Solve

    def pull_subspaces(
        self, gU: Tensor | None, gM: Tensor | None, gV: Tensor | None, gL: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """`left, right` with `gA = left Vᴴ + U rightᴴ`. `gL` is the cotangent of `U M Vᴴ`."""
        U, V = self.U, self.V
        inside = None if gM is None else _matmul(U, gM)
        if gU is None and gV is None and gL is None:
            return (torch.zeros_like(U) if inside is None else inside), None
        unit = unit_of(self.core)
        b, c = (None if g is None else outside(x, g / unit) for g, x in ((gU, U), (gV, V)))
        if gL is not None:
            gLV, UhgL, core = _matmul(gL, V), _matmul(U.mH, gL), self.core / unit
            inner = _matmul(UhgL, V)
            along = _matmul(U, inner)
            b = _plus(_matmul(gLV - along, core.mH), b)
            c = _plus(_matmul(core.mH, UhgL - _matmul(inner, V.mH)).mH, c)
            inside = _plus(along, inside)
        b, c = (torch.zeros_like(x) if g is None else g for g, x in ((b, U), (c, V)))
        x, y = self.solve(self.core.mH, b, c)
        return _plus(x, inside), y

    def gradient(self, left: Tensor, right: Tensor | None) -> Tensor:
        """`left Vᴴ + U rightᴴ`."""
        if right is not None and _suits_kernel(left, right):  # Joining would take longer.
            return _matmul(left, self.V.mH).add_(_matmul(self.U, right.mH))
        first, second = gradient_factors(self.U, self.V, left, right)
        return _matmul(first, second.mH)

    def push_subspaces(self, dA: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`dU, dM, dV`."""
        U, V, unit = self.U, self.V, unit_of(self.core)
        dAV = _matmul(dA, V)
        x, y = self.solve(self.core, outside(U, dAV), outside(V, _matmul(dA.mH, U)))
        return x / unit, _matmul(U.mH, dAV), y / unit

    def product_change(self, dU: Tensor, dM: Tensor, dV: Tensor) -> Tensor:
        """The change of `U M Vᴴ`."""
        return self.gradient(
            _matmul(dU, self.core) + _matmul(self.U, dM), _matmul(dV, self.core.mH)
        )

    def pull_triplets(
        self, gU: Tensor | None, gS: Tensor | None, gV: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """`left, right` with `gA = left Vᴴ + U rightᴴ`."""
        U, V = self.U, self.V
        gM = torch.zeros_like(self.core) if gS is None else torch.diag_embed(gS).to(U.dtype)
        if gU is None and gV is None:
            return self.pull_subspaces(None, gM, None)
        gU, gV = (torch.zeros_like(x) if g is None else g for g, x in ((gU, U), (gV, V)))
        if U.is_complex():
            turn = (U.conj() * gU).sum(-2, keepdim=True) + (V.conj() * gV).sum(-2, keepdim=True)
            gU = gU - 1j * turn.imag * over_pivots(U)
        J, K = _matmul(U.mH, gU), _matmul(V.mH, gV)
        over_gaps, over_sums = self._reciprocals()
        gM = gM + (over_gaps * skew(J + K) + over_sums * skew(J - K)) / unit_of(self.core)
        return self.pull_subspaces(gU, gM, gV)

    def push_triplets(self, dA: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`dU, dS, dV`."""
        U, V = self.U, self.V
        x, dM, y = self.push_subspaces(dA)
        over_gaps, over_sums = self._reciprocals()
        change = dM / unit_of(self.core)
        together, apart = over_gaps * (change - skew(change)), over_sums * skew(change)
        dU, dV = _matmul(U, together + apart) + x, _matmul(V, together - apart) + y
        if U.is_complex():
            turn = -1j * (dU.imag * over_pivots(U)).sum(-2, keepdim=True)
            dU, dV = dU + turn * U, dV + turn * V
        return dU, dM.diagonal(dim1=-2, dim2=-1).real.clone(), dV

    def _reciprocals(self) -> tuple[Tensor, Tensor]:
        """`σ₁ / (σⱼ - σᵢ)` and `σ₁ / (σⱼ + σᵢ)`; zero for tied values and for two zeros."""
        S = self.core.diagonal(dim1=-2, dim2=-1).real / unit_of(self.core)[..., 0]
        level = tie_level(S.detach())
        gaps, sums = S[..., None, :] - S[..., None], S[..., None, :] + S[..., None]
        separate = gaps.abs() > torch.maximum(level[..., None, :], level[..., None])
        return invert(gaps, separate), invert(sums, sums > 2 * zero_level(S.detach())[..., None])


def _plus(first: Tensor, second: Tensor | None) -> Tensor:
    return first if second is None else first + second


def invert(values: Tensor, where: Tensor) -> Tensor:
    return torch.where(where, 1 / torch.where(where, values, 1), 0)


def skew(square: Tensor) -> Tensor:
    return (square - square.mH) / 2


def over_pivots(U: Tensor) -> Tensor:
    """The reciprocal of the entry of each column that the phase convention keeps real; else 0."""
    rows = torch.arange(U.shape[-2], device=U.device)[:, None]
    return invert(U.real, rows == U.detach().abs().argmax(dim=-2, keepdim=True))
