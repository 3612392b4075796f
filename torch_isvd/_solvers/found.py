"""What an attempt returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .extract import Triplets


@dataclass
class Found:
    """For a flat batch. A field that is a plain value holds for every matrix."""

    triplets: Triplets
    converged: Tensor | bool
    tail_values: Tensor | None = None
    """`(batch, ·)`: the discarded σ over σ₁. All of them, or an upper estimate of the first."""
    tail_vectors: Tensor | None = None
    """The block of their left vectors, if all are known and the derivative wants them."""
    ceiling: Tensor | None = None
    """`(batch, 1)`, if a rule chose the rank: no discarded σ is above this."""
    direct: Tensor | bool = False
    integration_steps: Tensor | int = 0
    refinement_steps: Tensor | int = 0
    residuals: Tensor | None = None

    def each(self, value: Tensor | bool | int) -> Tensor:
        """`value` as a tensor with an entry for each matrix."""
        S = self.triplets.S
        return (
            value if isinstance(value, Tensor) else torch.full(S.shape[:1], value, device=S.device)
        )

    def merged(self, index: Tensor | None, later: "Found") -> "Found":
        """With the matrices at `index`, or all, taken from a later attempt. The steps add up."""
        if index is None or len(index) == len(self.triplets.S):
            later.integration_steps = later.integration_steps + self.integration_steps
            later.refinement_steps = later.refinement_steps + self.refinement_steps
            return later
        if self.ceiling is not None:
            self.ceiling[index] = later.triplets.S[:, -1:]
        wholes, parts = (
            (*x.triplets, x.tail_values, x.tail_vectors, x.residuals) for x in (self, later)
        )
        for whole, part in zip(wholes, parts, strict=True):
            if whole is not None and part is not None:
                whole[index] = part
        for name in ("converged", "direct", "integration_steps", "refinement_steps"):
            whole, part = self.each(getattr(self, name)), later.each(getattr(later, name))
            setattr(self, name, whole.index_put((index,), part, accumulate=name.endswith("steps")))
        return self
