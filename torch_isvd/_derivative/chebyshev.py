"""Chebyshev iteration for `(I - D Dᴴ / σ²) x = r`, when the gap below each σ is known.

Unlike conjugate gradients it needs no inner product, so a step takes few launches and no wait.
"""

import math

import torch
from torch import Tensor

from .discarded import Discarded

_LARGEST_GAP = 0.99  # At a gap of 1, the interval that holds the eigenvalues would be a point.


def chebyshev_steps(gap: float, accuracy: float) -> int:
    """How many steps bring the error to `accuracy` when the eigenvalues lie in `[gap, 1]`."""
    return math.ceil(math.log(2 / accuracy) / math.acosh((1 + gap) / max(1 - gap, 1e-6)))


def solve_by_chebyshev(
    D: Discarded, right_side: Tensor, values: Tensor, gaps: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The solution and its residual. `gaps` is `1 - ‖D‖² / σ²` for each of the `values` σ."""
    gaps = gaps.clamp_max(_LARGEST_GAP)[..., None]
    length, spread = 2 / (1 + gaps), (1 + gaps) / (1 - gaps)
    # The step weights are ratios of successive Chebyshev polynomials at `spread`.
    decay = spread.acosh().neg_().exp_()
    odd = torch.arange(3, 2 * steps + 2, 2, dtype=gaps.dtype, device=gaps.device)
    powers = decay ** odd[:, None, None, None]
    weights = ((decay + powers) / (1 + decay * powers) * (2 * spread)).to(right_side.dtype)
    first, own, through = right_side * length, 1 - length, length / values.square()[..., None]

    def richardson_step(x: Tensor) -> Tensor:
        return torch.addcmul(first, own, x).addcmul_(through, D.squared(x))

    before, solution = torch.zeros_like(first), first.clone()
    for step in range(steps - 1):
        before, solution = solution, before.lerp_(richardson_step(solution), weights[step])
    return solution, richardson_step(solution).sub_(solution).div_(length)
