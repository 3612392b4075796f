"""A function of the singular values of a core that is diagonal in value, and its derivatives.

For `M = W diag(s) Zᴴ`, let `F(M) = W diag(f(s)) Zᴴ`. At a diagonal M, with H and K the Hermitian
and skew-Hermitian parts of dM, the derivative is by divided differences:

    dFᵢⱼ = Hᵢⱼ (fⱼ - fᵢ) / (sⱼ - sᵢ) + Kᵢⱼ (fⱼ + fᵢ) / (sⱼ + sᵢ)

At a tie the first quotient is f'(s). If f is the identity both are 1, which is `low_rank`'s rule.

The code writes F's Taylor series in the change `M - M.detach()`, which is zero in value. Autograd
does the rest, so every mode and compiler works, and gradients reach the tensors that f uses.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.blocks import eps, identity_like, magnitude, tiny
from .._linalg.tolerances import SINGLE_TIE, zero_level
from .._support.transforms import may_be_differentiated

Function = Callable[[Tensor], Tensor]


def map_core(core: Tensor, f: Function) -> Tensor:
    """`F(core)`, with three exact derivatives. At a tie it has two, the second by `_curvature`."""
    if core.shape[-1] == 0 or not may_be_differentiated(core):
        return torch.diag_embed(f(_diagonal(core))).to(core.dtype)
    # Turning both bases to follow the change leaves only its square off the diagonal, ties apart.
    # What the formula then omits is of the fourth order.
    together, apart, _, _ = _split_change(core)
    left, right = _rotation(together + apart), _rotation(together - apart)
    return left @ _expansion(left.mH @ core @ right, f) @ right.mH


def _expansion(core: Tensor, f: Function) -> Tensor:
    together, apart, tied, tied_change = _split_change(core)
    S = _diagonal(core)
    # f may have no derivative at zero, as sqrt has none. There it is taken at rounding level.
    level = zero_level(magnitude(S.detach(), -1)).clamp_min(tiny(S))
    zero = S.detach() <= level
    raised = S + level * zero
    values = f(raised)
    values = torch.where(zero, f(S.detach()) + (values - f(raised.detach())), values)
    f_i, f_j = values[..., :, None], values[..., None, :]
    separate = torch.diag_embed(values) + (f_j - f_i) * together + (f_j + f_i) * apart

    # Among tied values, f(s + T) = f(s) + f'(s) T + f''(s) T² / 2.
    middle = raised[..., :, None] / 2 + raised[..., None, :] / 2
    first = _times_slope(f, middle, tied_change.real)
    if core.is_complex():
        first = torch.complex(first, _times_slope(f, middle, tied_change.imag))
    relative = tied_change / raised.detach()[..., :, None]
    second = torch.where(zero, 0, _curvature(f, raised.detach()))[..., None] * (relative @ relative)
    return separate + torch.where(tied, first, 0) + second / 2


def _split_change(core: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`H / (sⱼ - sᵢ)` and `K / (sⱼ + sᵢ)`; then which pairs are tied, and the change they leave."""
    unit = magnitude(_diagonal(core).detach(), -1)[..., None]  # Keeps the quotients in range.
    S, change = _diagonal(core / unit), core - core.detach()
    hermitian, skew = (change + change.mH) / 2, (change - change.mH) / 2
    gaps, sums = S[..., None, :] - S[..., :, None], S[..., None, :] + S[..., :, None]
    # In float64 too: f' between such values is right to gap², and the quotient only to eps / gap.
    level = SINGLE_TIE * S.detach() + zero_level(S.detach())
    tied = gaps.abs() <= torch.maximum(level[..., None, :], level[..., :, None])
    zeros = sums <= zero_level(S.detach())[..., None]
    together = torch.where(tied, 0, hermitian / unit / torch.where(tied, 1, gaps))
    apart = torch.where(zeros, 0, skew / unit / torch.where(zeros, 1, sums))
    # Between two zeros the second quotient tends to f'(0) as well.
    left_over = torch.where(tied, hermitian, 0) + torch.where(zeros, skew, 0)
    return together, apart, tied, left_over - torch.diag_embed(_diagonal(left_over))


def _times_slope(f: Function, at: Tensor, change: Tensor) -> Tensor:
    """`f'(at) * change` for `(*, k, k)` arguments, where `change` is zero in value."""
    # The added dimensions go first, so that f's own tensors still broadcast against `(*, k)`.
    at, change = at.movedim(-2, 0), change.movedim(-2, 0)
    above, below = f(torch.stack([at + change, at - change]))
    return ((above - below) / 2).movedim(0, -2)


def _curvature(f: Function, S: Tensor) -> Tensor:
    """`f''(S) S²` as a constant, by central differences. No first derivative depends on it."""
    step = eps(S) ** 0.25  # Balances their truncation against their rounding.
    below, middle, above = f(torch.stack([S * (1 - step), S, S * (1 + step)]))
    return ((above - 2 * middle + below) / step**2).detach().nan_to_num(0, 0, 0)


def _rotation(angles: Tensor) -> Tensor:
    """The exponential of a skew-Hermitian matrix; unitary up to the fourth order."""
    return identity_like(angles) + angles + angles @ angles / 2


def _diagonal(core: Tensor) -> Tensor:
    return core.diagonal(dim1=-2, dim2=-1).real
