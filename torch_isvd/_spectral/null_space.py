"""What a spectral map needs when a kept value is zero, so that its vectors are arbitrary."""

import torch
from torch import Tensor

from .._linalg.blocks import tiny
from .._linalg.differentiable import matmul
from .._linalg.tolerances import zero_level
from .._support.convergence import warn
from .._support.transforms import values_are_readable
from .core import rounding_level
from .function import Function

_NEGLIGIBLE = 1e-3  # Of f's largest result: a tenth of the accuracy that is promised.


def warn_if_arbitrary(f: Function, S: Tensor, is_null: Tensor) -> None:
    """Warn if f gives weight to values whose vectors could be any of a null space.

    The words never change, so Python shows them once for each line that calls us.
    """
    if not values_are_readable(S.device) or not is_null.any():
        return
    sizes = f(torch.where(is_null, 0, S)).detach().abs()
    is_negligible = sizes.isfinite() & (sizes <= _NEGLIGIBLE * sizes.amax(-1, keepdim=True))
    if (is_null & ~is_negligible).any():
        warn(
            "spectral_map keeps a value that is zero to rounding, and f(0) is not 0, so that part "
            "of the result is arbitrary; pass hermitian=True and the full rank for a covariance or "
            "other Hermitian matrix, or else a lower rank; warn_null_space=False turns this off"
        )


def with_null_space_derivative(
    result: Tensor, A: Tensor, U: Tensor, S: Tensor, Vh: Tensor, f: Function
) -> Tensor:
    """The map of a rectangular A at full rank, with the part of its derivative that the op omits.

    For a tall A, the change outside U's span is `(I - U Uᴴ) dA v f(σ) / σ` for each triplet. The op
    cannot divide by a σ that is zero, but if f(0) is 0 the quotient has the limit f'(0). The term
    that is added here is zero in value.
    """
    is_null = zero_level(S) >= S
    if values_are_readable(S.device) and not is_null.any():
        return result
    step = rounding_level(S).clamp_min(tiny(S))
    at_zero, above = (f(torch.where(is_null, x, S)).detach() for x in (0 * step, step))
    slope = torch.where(is_null & (at_zero == 0), above / step, 0)[..., None, :]
    change = (A - A.detach()).to(U.dtype)
    is_tall = A.shape[-2] > A.shape[-1]
    left, right, change = (U, Vh.mH, change) if is_tall else (Vh.mH, U, change.mH)
    image = matmul(change, right)
    term = matmul((image - matmul(left, matmul(left.mH, image))) * slope, right.mH)
    return result + (term if is_tall else term.mH)
