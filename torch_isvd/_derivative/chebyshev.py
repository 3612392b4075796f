"""Chebyshev iteration for `(I - D Dᴴ / σ²) x = r`, when the gap below each σ is known.

Unlike conjugate gradients it needs no inner product, so a step takes two launches and no wait.

Let t map the eigenvalues `[0, θ]` of `D Dᴴ` to `[-1, 1]`, and let `μ = t(σ²) = cosh a`. After n
steps the best residual is `Tₙ(t) r / Tₙ(μ)`. The solution that leaves it is a sum of the `Tₖ(t) r`,
with the weights `(4 σ² / θ) sinh((n - k) a) / (sinh a cosh(n a))`, the first of them halved. Every
row shares the recurrence for `Tₖ(t)`, and only the weights depend on its σ.
"""

import math

import torch
from torch import Tensor

from .discarded import Discarded

_LARGEST_GAP = 0.99  # At a gap of 1, the interval that holds the eigenvalues would be a point.


def chebyshev_steps(gap: float, accuracy: float) -> int:
    """How many steps bring the error to `accuracy` when the eigenvalues lie in `[gap, 1]`."""
    gap = min(gap, _LARGEST_GAP)
    return math.ceil(math.log(2 / accuracy) / math.acosh((1 + gap) / (1 - gap)))


def solve_by_chebyshev(
    D: Discarded, right_side: Tensor, values: Tensor, gaps: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The solution and its residual. `gaps` is `1 - ‖D‖² / σ²` for each of the `values` σ."""
    squares = values.square()[..., None]
    top = squares.amin(1, keepdim=True) * (1 - gaps.amin(1).clamp_max_(_LARGEST_GAP)[:, None, None])
    ratio = squares / top
    angle = (2 * ratio - 1).acosh_()
    counts = torch.arange(0, -2 * steps - 1, -1, dtype=values.dtype, device=values.device)
    decays = (counts[:, None, None, None] * angle).exp_()
    ends = decays[-1] + 1
    weights = (decays[:steps] - decays[steps + 1 :].flip(0)) * (2 * (1 - 1 / ratio).rsqrt_() / ends)
    recur = D.chebyshev_recurrence(top)
    before, term = right_side, recur(right_side, right_side, True)
    solution = right_side * (weights[0] / 2)
    for step in range(1, steps):
        solution.addcmul_(weights[step], term)
        before, term = term, recur(before, term, False)
    return solution, term * (2 * decays[steps] / ends)
