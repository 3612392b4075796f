"""Conjugate gradients for `(I - D Dᴴ / σ²) x = (b + D c / σ) / σ`, one for each row of a block.

The system is positive definite only if σ exceeds all of D's values. A rough forward or a tie across
the cut breaks that. It shows as negative curvature, or as a solution larger than any gap that the
forward could resolve would allow. Such a row starts again with its σ raised.
"""

from typing import Protocol

import torch
from torch import Tensor

from .._linalg.blocks import eps, row_dots, row_norms, tiny
from .._matrices.base import Matrix
from .system import DAMPING


class Squared(Protocol):
    """The products with `D Dᴴ`, or with another positive semidefinite matrix made from A."""

    @property
    def A(self) -> Matrix: ...

    def squared(self, block: Tensor) -> Tensor: ...


class ConjugateGradients:
    """`uncertainty` is the least relative gap below each of the `values` σ that can be believed."""

    def __init__(
        self, D: Squared, b: Tensor, Dc: Tensor, values: Tensor, uncertainty: Tensor
    ) -> None:
        self._D, self._b, self._Dc, self._exact, self._uncertainty = D, b, Dc, values, uncertainty
        self._damping = torch.zeros_like(values)
        self.values = values.clone()
        self._residual = self._right_side(slice(None))
        self.solution, self._direction = torch.zeros_like(b), self._residual.clone()
        self._squares = row_dots(self._residual, self._residual)
        self._initial = self._squares.clone()

    def take_steps(self, steps: int) -> None:
        """Exactly this many, with no value read."""
        rows = slice(None)
        for _ in range(steps):
            active = self._squares > eps(self.values) ** 2 * self._initial
            self._restart(self._step(active, rows), rows)

    def converge(self, errors: Tensor, tol: float | None, most: int) -> bool:
        """Step until each residual is `errors` times its solution, and `tol` times the first one.

        Returns whether that took at most `most` steps.
        """
        floor, A = eps(errors) ** 2, self._D.A
        for _ in range(most):
            allowed = (errors * row_norms(self.solution)).square_()
            if tol is not None:
                allowed = torch.minimum(allowed, tol**2 * self._initial)
            active = self._squares > torch.maximum(allowed, floor * self._initial)
            # Leading triplets have the widest gaps, finish first, and leave the products.
            needed = A.agree(active.any(0).cummax(0).values.sum())
            if needed == 0:
                return True
            rows = slice(-needed, None)
            failed = self._step(active[:, rows], rows)
            if failed.any():
                self._restart(failed, rows)
        return False

    def _step(self, active: Tensor, rows: slice) -> Tensor:
        """Advance the `active` ones of `rows`, and return which of them broke down."""
        direction, residual = self._direction[:, rows], self._residual[:, rows]
        solution, squares = self.solution[:, rows], self._squares[:, rows]
        image = self._D.squared(direction)
        image = torch.addcdiv(direction, image, self.values[:, rows, None].square(), value=-1)
        curvature = row_dots(direction, image)
        length = torch.where(active, squares / curvature.clamp_min(tiny(squares)), 0.0)
        solution.addcmul_(length[..., None], direction)
        residual.addcmul_(length[..., None], image, value=-1)
        following = row_norms(residual).square_()
        turn = torch.where(active, following / squares, 0.0)
        direction.mul_(turn[..., None]).add_(residual)
        squares.copy_(following)

        gap = torch.maximum(self._uncertainty, self._damping)[:, rows].clamp_max(0.5)
        bounded = row_norms(solution) * gap <= self._initial[:, rows].sqrt()
        # NaN says nothing about the gap. It stays in the solution, whose check then fails.
        return active & ~((curvature > 0) & bounded | curvature.isnan())

    def _restart(self, failed: Tensor, rows: slice) -> None:
        """Start the `failed` ones of `rows` again, with three times the damping."""
        damping = self._damping[:, rows]
        more = torch.maximum(3 * damping, self._uncertainty[:, rows]).clamp_min(DAMPING)
        damping.copy_(torch.where(failed, more, damping))
        self.values[:, rows] = self._exact[:, rows] * (1 + damping)
        start = self._right_side(rows)
        self.solution[:, rows].masked_fill_(failed[..., None], 0)
        for block in (self._residual[:, rows], self._direction[:, rows]):
            block.copy_(torch.where(failed[..., None], start, block))
        for squares in (self._squares[:, rows], self._initial[:, rows]):
            squares.copy_(torch.where(failed, row_dots(start, start), squares))

    def _right_side(self, rows: slice) -> Tensor:
        values = self.values[:, rows, None]
        return (self._b[:, rows] + self._Dc[:, rows] / values) / values
