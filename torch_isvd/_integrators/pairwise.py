"""Hierarchical reduction."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._linalg.blocks import row_norms, tiny
from .._linalg.small import svd
from .base import Integrator, step_counts


@dataclass(frozen=True)
class Pairwise(Integrator):
    """Average the bases two at a time, in ⌈log₂ N⌉ rounds.

    Each pair's average is exact; the result approximates the average of all N.

    Example:
        >>> A = torch.diag(0.5 ** torch.arange(40.0))
        >>> isvd(A, 2, sketches=4, integrator=Pairwise()).S
        tensor([1.0000, 0.5000])
    """

    name: ClassVar[str] = "Pairwise"

    def average(self, bases: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        weights = bases.real.new_ones(bases.shape[1], 1)
        rounds = 0
        while bases.shape[1] > 1:
            paired = bases.shape[1] // 2 * 2
            first, second = slice(0, paired, 2), slice(1, paired, 2)
            merged = _merge(bases[:, first], bases[:, second], weights[second] / weights[first])
            bases = torch.cat([merged, bases[:, paired:]], dim=1)
            weights = torch.cat([weights[first] + weights[second], weights[paired:]])
            rounds += 1
        return bases[:, 0], step_counts(bases, rounds)


def _merge(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    """The leading eigenvectors of `P₁ + weight · P₂`, for a weight of at most 1.

    They lie between matching principal vectors, one 2 x 2 eigenproblem for each pair of those.
    """
    factors = svd((first @ second.mH).flatten(0, 1))
    first_turn, cosines, second_turn = (x.unflatten(0, first.shape[:2]) for x in factors)
    lead = (1 - weight) / 2
    excess = lead + (lead**2 + weight * cosines**2).sqrt()  # The eigenvalue, less `weight`.
    share = weight * cosines / excess.clamp_min(tiny(cosines))
    merged = first_turn @ first + (share[..., None] * second_turn) @ second
    return merged / row_norms(merged)[..., None]
