"""`D = (I - U Uᴴ) A (I - V Vᴴ)`, the discarded part of A, in units of σ₁."""

from torch import Tensor

from .._linalg.products import gram, multiply, project_out, subtract
from .._matrices.dense import Dense
from .system import ScaledSystem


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


class FormedDiscarded(Discarded):
    """As a tensor. Its products take any block, and its Gram matrix has no rounding of σ₁²."""

    def __init__(self, system: ScaledSystem) -> None:
        super().__init__(system)
        A, unit, (Uh, values, Vh) = system[:3]
        assert isinstance(A, Dense)
        self.tensor = subtract(A.to_tensor() / unit, Uh.mH, values[..., None] * Vh)
        self._gram: Tensor | None = None

    def left(self, block: Tensor) -> Tensor:
        return multiply(block, self.tensor)

    def right(self, block: Tensor) -> Tensor:
        return multiply(block, self.tensor.mH)

    def squared(self, block: Tensor) -> Tensor:
        self._gram = gram(self.tensor) if self._gram is None else self._gram
        return multiply(block, self._gram)
