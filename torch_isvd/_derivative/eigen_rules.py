"""The derivative of some eigenpairs of a Hermitian matrix; docs/eigen.md derives it.

A is read as its Hermitian part, so it changes by `H = (dA + dAᴴ) / 2`. Differentiating `A V = V M`
gives `dV = V Ω + X`, where X lies outside the span of V and solves `X M - A X = (I - V Vᴴ) H V`.
As in `rules.py`, *pairs* keep M diagonal, and a *subspace* sets Ω = 0 and lets `dM = Vᴴ H V`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.blocks import tiny
from .._linalg.tolerances import tie_share, zero_share
from .rules import invert, outside, over_pivots, skew


def norm_of(bounds: Tensor) -> Tensor:
    """‖A‖ as a `(*, 1, 1)` divisor, from the forward's bounds."""
    norm = bounds.detach()[..., None, :1]
    return norm.masked_fill(norm <= tiny(norm), 1)


def tie_level(values: Tensor) -> Tensor:
    """Eigenvalues that are closer than this count as equal. Both are in units of ‖A‖."""
    return zero_share(values) + tie_share(values.dtype) * values.abs()


def hermitian_outer(left: Tensor, V: Tensor) -> Tensor:
    """The Hermitian part of `left Vᴴ`, in one product."""
    return torch.cat([left, V], dim=-1) @ (torch.cat([V, left], dim=-1).mH / 2)


def hermitian_times(dA: Tensor, V: Tensor) -> Tensor:
    """The Hermitian part of dA, times V."""
    return (dA @ V + dA.mH @ V) / 2


@dataclass(frozen=True)
class EigenPoint:
    """The eigenpairs at which the derivative is taken. A's gradient is `hermitian_outer(left, V)`.

    Attributes:
        V: `(*, n, k)`.
        core: the k x k matrix M.
        norm: that of `norm_of`.
        solve: `B -> ‖A‖ X`, where `X M - A X = B`. Both lie outside the span of V.
    """

    V: Tensor
    core: Tensor
    norm: Tensor
    solve: Callable[[Tensor], Tensor]

    def pull_subspace(self, gM: Tensor | None, gV: Tensor | None) -> Tensor:
        """`left`."""
        left = torch.zeros_like(self.V) if gM is None else self.V @ gM
        return left if gV is None else left + self.solve(outside(self.V, gV)) / self.norm

    def push_subspace(self, dA: Tensor) -> tuple[Tensor, Tensor]:
        """`dM, dV`."""
        image = hermitian_times(dA, self.V)
        return self.V.mH @ image, self.solve(outside(self.V, image)) / self.norm

    def pull_pairs(self, g_values: Tensor | None, gV: Tensor | None) -> Tensor:
        """`left`."""
        V = self.V
        gM = None if g_values is None else torch.diag_embed(g_values).to(V.dtype)
        if gV is None:
            return self.pull_subspace(gM, None)
        if V.is_complex():  # Each column turns so that its largest entry stays real.
            gV = gV - 1j * (V.conj() * gV).sum(-2, keepdim=True).imag * over_pivots(V)
        inside = self._over_gaps() * skew(V.mH @ gV) / self.norm
        return self.pull_subspace(inside if gM is None else gM + inside, gV)

    def push_pairs(self, dA: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the values and of V."""
        V, (dM, X) = self.V, self.push_subspace(dA)
        dV = V @ (self._over_gaps() * (dM / self.norm)) + X
        if V.is_complex():
            dV = dV - 1j * (dV.imag * over_pivots(V)).sum(-2, keepdim=True) * V
        return dM.diagonal(dim1=-2, dim2=-1).real.clone(), dV

    def _over_gaps(self) -> Tensor:
        """`‖A‖ / (λⱼ - λᵢ)`; zero for tied values."""
        values = self.core.diagonal(dim1=-2, dim2=-1).real / self.norm[..., 0]
        level, gaps = tie_level(values.detach()), values[..., None, :] - values[..., None]
        return invert(gaps, gaps.abs() > torch.maximum(level[..., None, :], level[..., None]))
