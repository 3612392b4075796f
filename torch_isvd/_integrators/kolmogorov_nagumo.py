"""The paper's Algorithm 3."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._linalg.products import combine, multiply, subtract
from .._linalg.small import eigh
from .._support.checks import check_count, check_number
from .._support.progress import progress
from .base import Integrator, starting_block, step_counts
from .projector import MeanProjector, SpanProjector

_TYPICAL_STEPS = 200


@dataclass(frozen=True)
class KolmogorovNagumo(Integrator):
    """The paper's fixed point: lift the bases to a tangent space, average there, and retract.

    Args:
        tol: stop once `‖C - I‖_F < tol`. At 0, take `max_steps` steps and read no value back.
        max_steps: the most steps to take.
        step_size: the paper's τ, in (0, 1].

    Example:
        >>> A = torch.diag(0.5 ** torch.arange(40.0))
        >>> isvd(A, 2, sketches=4, integrator=KolmogorovNagumo(max_steps=50)).S
        tensor([1.0000, 0.5000])
    """

    name: ClassVar[str] = "KolmogorovNagumo"

    tol: float = 1e-5
    max_steps: int = 1000
    step_size: float = 1.0

    def __post_init__(self) -> None:
        check_number("tol", self.tol, allow_zero=True)
        check_count("max_steps", self.max_steps)
        check_number("step_size", self.step_size, at_most=1.0)

    def settings(self) -> list[float]:
        return [float(self.tol), float(self.max_steps), float(self.step_size)]

    @classmethod
    def from_settings(cls, settings: list[float]) -> Self:
        return cls(settings[0], int(settings[1]), settings[2])

    def average(self, bases: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        steps = min(self.max_steps, _TYPICAL_STEPS)
        if start.ndim == 1 and SpanProjector.pays(bases, steps):
            span = SpanProjector(bases)
            point, taken = self._iterate(span, span.basis_point(start))
            return span.to_block(point), taken
        return self._iterate(MeanProjector(bases, steps), starting_block(bases, start))

    def _iterate(self, projector: MeanProjector, point: Tensor) -> tuple[Tensor, Tensor]:
        if self.tol == 0:
            for _ in range(self.max_steps):
                point, _ = self._step(projector, point)
            return point, step_counts(point, self.max_steps)
        steps = step_counts(point, 0)
        moving = steps == 0
        for _ in progress(range(self.max_steps), "integrating"):
            moved, squares = self._step(projector, point)
            point = torch.where(moving[:, None, None], moved, point)
            steps += moving
            moving &= _distance_from_identity(squares) >= self.tol
            if not moving.any():
                break
        return point, steps

    def _step(self, projector: MeanProjector, point: Tensor) -> tuple[Tensor, Tensor]:
        """The retraction `Q C + X C⁻¹` with `C = (I/2 + (I/4 - XᴴX)^½)^½`, and XᴴX's values."""
        tangent, _ = projector.tangent(point)
        if self.step_size != 1:
            tangent = self.step_size * tangent
        squares, vectors = eigh(projector.inner(tangent, tangent))
        squares = squares.clamp(0, 0.25)
        cosines = _cosines(squares)[..., None]
        C = multiply(vectors.mH, vectors * cosines)
        minus_inverse = multiply(vectors.mH, vectors / -cosines)
        return subtract(combine(C, point), minus_inverse, tangent), squares


def _cosines(squares: Tensor) -> Tensor:
    """The eigenvalues of C, from those of XᴴX."""
    return (0.5 + (0.25 - squares).sqrt()).sqrt()


def _distance_from_identity(squares: Tensor) -> Tensor:
    """`‖C - I‖_F`, with `1 - cos` written so that it does not cancel."""
    cosines = _cosines(squares)
    return (squares / cosines**2 / (1 + cosines)).norm(dim=-1)
