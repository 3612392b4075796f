"""The paper's Algorithm 3."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._checks import check_count, check_number
from .._linalg.small import eigh
from .._progress import progress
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
            moved, distance = self._step(projector, point)
            point = torch.where(moving[:, None, None], moved, point)
            steps += moving
            moving &= distance >= self.tol
            if not moving.any():
                break
        return point, steps

    def _step(self, projector: MeanProjector, point: Tensor) -> tuple[Tensor, Tensor]:
        """The retraction `Q C + X C⁻¹` with `C = (I/2 + (I/4 - XᴴX)^½)^½`, and `‖C - I‖_F`."""
        tangent, _ = projector.tangent(point)
        squares, vectors = eigh(self.step_size**2 * projector.inner(tangent, tangent))
        squares = squares.clamp(0, 0.25)
        cosines_squared = 0.5 + (0.25 - squares).sqrt()
        cosines = cosines_squared.sqrt()
        C = vectors.mH @ (cosines[..., None] * vectors)
        C_inverse = vectors.mH @ (vectors / cosines[..., None])
        # 1 - cos, written so that it does not cancel.
        distance = (squares / cosines_squared / (1 + cosines)).norm(dim=-1)
        return torch.baddbmm(C @ point, C_inverse, tangent, alpha=self.step_size), distance
