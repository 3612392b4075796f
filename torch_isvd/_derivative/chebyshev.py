"""Chebyshev iteration for `(I - D Dᴴ / σ²) x = r`, when the gap below each σ is known.

Unlike conjugate gradients it needs no inner product, so a step takes few launches and no wait.
"""

import math

import torch
from torch import Tensor

from .discarded import Discarded


def chebyshev_steps(gap: float, accuracy: float) -> int:
    """How many steps bring the error to `accuracy` when the eigenvalues lie in `[gap, 1]`."""
    return math.ceil(math.log(2 / accuracy) / math.acosh((1 + gap) / max(1 - gap, 1e-6)))


def solve_by_chebyshev(
    D: Discarded, right_side: Tensor, values: Tensor, gaps: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The solution and its residual. `gaps` is `1 - ‖D‖² / σ²` for each of the `values` σ."""
    gaps, squares = gaps.clamp_max(0.99)[..., None], values.square()[..., None]
    center, radius = (1 + gaps) / 2, (1 - gaps) / 2
    # The recurrence's coefficients are the ratios of successive Chebyshev polynomials.
    decay = (center / radius).acosh().neg().exp()
    counts = torch.arange(steps + 1, dtype=gaps.dtype, device=gaps.device)[:, None, None, None]
    powers = decay ** (2 * counts + 1)
    ratios = (decay + powers) / (1 + decay * powers)
    keep, add = ratios[1:] * ratios[:-1], ratios[1:] * (2 / radius)
    solution, residual = torch.zeros_like(right_side), right_side.clone()
    change = residual / center
    for step in range(steps):
        solution += change
        residual.sub_(change).addcdiv_(D.squared(change), squares)
        change.mul_(keep[step]).addcmul_(add[step], residual)
    return solution, residual
