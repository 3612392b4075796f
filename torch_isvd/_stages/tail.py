"""The discarded spectrum's part in the derivative.

With `D = (I - U Uᴴ) A (I - V Vᴴ)`, each kept triplet needs the solution of

    σ x - D y = b,    σ y - Dᴴ x = c.

Eliminating y leaves `(I - D Dᴴ / σ²) x = (b + D c / σ) / σ`, solved for all triplets at once by
conjugate gradients. The system is positive definite only if σ exceeds all of D's values. A rough
forward or a tie across the cut breaks that, and shows as negative curvature or as a solution larger
than any gap that the residuals can resolve would allow. Such a triplet starts again with σ raised.
"""

import torch
from torch import Tensor

from .._linalg.blocks import eps, magnitude, project_out, row_dots, row_norms, tiny
from .._matrices.base import Matrix
from .extract import Triplets, residual_norms

_DEFAULT_TOL = 2e-3
_MAX_STEPS = 200
_MAX_STEPS_TO_TOL = 3000
_LEAST_DAMPING = 0.05


def zero_level(S: Tensor) -> Tensor:
    """Values, or differences of values, up to this are rounding error of the first."""
    return 8 * eps(S) * S[..., :1]


def tie_level(S: Tensor) -> Tensor:
    """Values within this of each other count as equal: dividing by less would magnify rounding."""
    return eps(S) ** 0.6 * S + zero_level(S)


def solve_tail(
    A: Matrix, triplets: Triplets, b: Tensor, c: Tensor, *, tol: float | None, refine: int | None
) -> tuple[Tensor, Tensor]:
    """Return the blocks `σ₁ x` and `σ₁ y`. Triplets whose value is zero get zero.

    `tol` and `refine` are the forward's: the solve is as accurate, and as fixed, as that was.
    """
    if A.rows > A.columns:
        y, x = solve_tail(A.adjoint(), triplets.adjoint(), c, b, tol=tol, refine=refine)
        return x, y
    Uh, S, Vh = triplets
    unit = magnitude(S, -1)
    alive = zero_level(S) < S
    values = torch.where(alive, S / unit, 1.0)
    # Unit right-hand sides keep the products in range whatever the scales of A and the cotangents.
    size = torch.maximum(magnitude(b, -1), magnitude(c, -1))
    b, c = b / size * alive[..., None], c / size * alive[..., None]

    def down(block: Tensor) -> Tensor:
        return project_out(A.left(block) / unit[..., None], Vh)

    def up(block: Tensor) -> Tensor:
        return project_out(A.right(block) / unit[..., None], Uh)

    b_outside = project_out(b, Uh)
    uncertainty = (residual_norms(A, triplets) + tie_level(S / unit)) / values
    system = _ConjugateGradients(b_outside, up(project_out(c, Vh)), values, uncertainty)
    accuracy = _DEFAULT_TOL if tol is None else min(max(tol, eps(S)), _DEFAULT_TOL)
    fixed = bool(refine) and tol is None
    for _ in range(2 * (refine or 0) + 8 if fixed else _MAX_STEPS_TO_TOL if tol else _MAX_STEPS):
        active = system.unconverged(eps(S) if fixed else accuracy)
        # Leading triplets have the widest gaps, finish first, and leave the products.
        needed = S.shape[-1] if fixed else A.agree((active.any(0).cumsum(0) > 0).sum())
        if needed == 0:
            break
        rows = slice(-needed, None)
        failed = system.step(up(down(system.direction[:, rows])), active[:, rows], rows)
        if fixed or failed.any():
            system.restart(failed, rows)
    raised = system.values[..., None]
    x = system.solution + (b - b_outside) / raised
    return x * size, (c + down(system.solution)) / raised * size


class _ConjugateGradients:
    """Independent safeguarded iterations, one for each row of a block."""

    def __init__(self, b: Tensor, Dc: Tensor, values: Tensor, uncertainty: Tensor) -> None:
        self._b, self._Dc, self._exact, self._uncertainty = b, Dc, values, uncertainty
        self._damping = torch.zeros_like(values)
        self.values = values.clone()
        self._residual = self._right_side(slice(None))
        self.solution, self.direction = torch.zeros_like(b), self._residual.clone()
        self._squares = row_dots(self._residual, self._residual)
        self._initial = self._squares.clone()

    def unconverged(self, accuracy: float) -> Tensor:
        return self._squares > accuracy**2 * self._initial

    def step(self, image: Tensor, active: Tensor, rows: slice) -> Tensor:
        """Advance the `active` ones of `rows`, given `D Dᴴ` times their directions.

        Returns which of them broke down.
        """
        direction, residual = self.direction[:, rows], self._residual[:, rows]
        solution, squares = self.solution[:, rows], self._squares[:, rows]
        image = torch.addcdiv(direction, image, self.values[:, rows, None] ** 2, value=-1)
        curvature = row_dots(direction, image)
        length = torch.where(active, squares / curvature.clamp_min(tiny(squares)), 0.0)
        solution.addcmul_(length[..., None], direction)
        residual.addcmul_(length[..., None], image, value=-1)
        following = row_dots(residual, residual)
        turn = torch.where(active, following / squares, 0.0)
        direction.mul_(turn[..., None]).add_(residual)
        squares.copy_(following)

        gap = torch.maximum(self._uncertainty, self._damping)[:, rows].clamp_max(0.5)
        bounded = row_norms(solution) * gap <= self._initial[:, rows].sqrt()
        return active & ~((curvature > 0) & bounded)

    def restart(self, failed: Tensor, rows: slice) -> None:
        """Start the `failed` ones of `rows` again, with more damping."""
        damping = self._damping[:, rows]
        more = torch.maximum(3 * damping, self._uncertainty[:, rows]).clamp_min(_LEAST_DAMPING)
        damping.copy_(torch.where(failed, more, damping))
        self.values[:, rows] = self._exact[:, rows] * (1 + damping)
        start = self._right_side(rows)
        self.solution[:, rows].masked_fill_(failed[..., None], 0)
        for block in (self._residual[:, rows], self.direction[:, rows]):
            block.copy_(torch.where(failed[..., None], start, block))
        for squares in (self._squares[:, rows], self._initial[:, rows]):
            squares.copy_(torch.where(failed, row_dots(start, start), squares))

    def _right_side(self, rows: slice) -> Tensor:
        values = self.values[:, rows, None]
        return (self._b[:, rows] + self._Dc[:, rows] / values) / values
