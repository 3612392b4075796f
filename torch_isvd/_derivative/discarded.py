"""`D = (I - U Uᴴ) A (I - V Vᴴ)`, the discarded part of A, in units of σ₁."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.products import gram, multiply, project_out, subtract
from .._matrices.dense import Dense
from .system import ScaledSystem

Recurrence = Callable[[Tensor, Tensor, bool], Tensor]
"""`(Tₖ₋₁ r, Tₖ r, whether k is 0) -> Tₖ₊₁ r`, for Chebyshev polynomials of a matrix."""


class Discarded:
    """By products with A."""

    def __init__(self, system: ScaledSystem) -> None:
        self.A, self.unit, (self.Uh, _, self.Vh) = system[:3]

    def left(self, block: Tensor) -> Tensor:
        """`block @ D`, for a block outside the span of U."""
        return project_out(self.A.left(block).div_(self.unit), self.Vh)

    def right(self, block: Tensor) -> Tensor:
        """`block @ Dᴴ`."""
        return project_out(self.A.right(project_out(block, self.Vh)).div_(self.unit), self.Uh)

    def squared(self, block: Tensor) -> Tensor:
        """`block @ D @ Dᴴ`, for a block outside the span of U."""
        return project_out(self.A.squared(block, self.unit), self.Uh)

    def chebyshev_recurrence(self, top: Tensor) -> Recurrence:
        """For the polynomials of `D Dᴴ` on `[0, top]`."""

        def following(before: Tensor, term: Tensor, is_first: bool) -> Tensor:
            mapped = self.squared(term).mul_(2 / top).sub_(term)
            return mapped if is_first else mapped.mul_(2).sub_(before)

        return following


class FormedDiscarded(Discarded):
    """As a tensor. Its products take any block, and its Gram matrix has no rounding of σ₁²."""

    def __init__(self, system: ScaledSystem) -> None:
        super().__init__(system)
        A, unit, (Uh, values, Vh) = system[:3]
        assert isinstance(A, Dense)
        self.tensor = subtract(A.to_tensor() / unit, Uh.mH, values[..., None] * Vh)

    def left(self, block: Tensor) -> Tensor:
        return multiply(block, self.tensor)

    def right(self, block: Tensor) -> Tensor:
        return multiply(block, self.tensor.mH)

    def squared(self, block: Tensor) -> Tensor:
        return self.right(self.left(block))

    def chebyshev_recurrence(self, top: Tensor) -> Recurrence:
        mapped = gram(self.tensor).mul_(2 / top)
        mapped.diagonal(dim1=1, dim2=2).sub_(1)
        return lambda before, term, is_first: (
            term @ mapped if is_first else torch.baddbmm(before, term, mapped, beta=-1, alpha=2)
        )
