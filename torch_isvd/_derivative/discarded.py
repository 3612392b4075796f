"""`D = (I - U Uᴴ) A (I - V Vᴴ)`, the discarded part of A, in units of σ₁."""

from torch import Tensor

from .._linalg.products import multiply, project_out, subtract
from .._matrices.base import Matrix
from .._matrices.dense import Dense


class Discarded:
    """By products with A. `unit` is σ₁, as `(batch, 1, 1)`."""

    def __init__(self, A: Matrix, Uh: Tensor, Vh: Tensor, unit: Tensor) -> None:
        self.A, self.Uh, self.Vh, self.unit = A, Uh, Vh, unit

    def left(self, block: Tensor) -> Tensor:
        """`block @ D`, for a block outside the span of U."""
        return project_out(self.A.left(block).div_(self.unit), self.Vh)

    def right(self, block: Tensor) -> Tensor:
        """`block @ Dᴴ`."""
        return project_out(self.A.right(project_out(block, self.Vh)).div_(self.unit), self.Uh)

    def squared(self, block: Tensor) -> Tensor:
        """`block @ D @ Dᴴ`, for a block outside the span of U."""
        return project_out(self.A.squared(block, self.unit), self.Uh)


class FormedDiscarded(Discarded):
    """As a tensor. Its products take any block, and its Gram matrix has no rounding of σ₁²."""

    def __init__(self, A: Dense, Uh: Tensor, values: Tensor, Vh: Tensor, unit: Tensor) -> None:
        super().__init__(A, Uh, Vh, unit)
        self.tensor = subtract(A.to_tensor() / unit, Uh.mH, values[..., None] * Vh)

    def left(self, block: Tensor) -> Tensor:
        return multiply(block, self.tensor)

    def right(self, block: Tensor) -> Tensor:
        return multiply(block, self.tensor.mH)

    def squared(self, block: Tensor) -> Tensor:
        return self.right(self.left(block))
