"""Gradient ascent on the Stiefel manifold, after Wen and Yin (2013)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._linalg.blocks import eps, identity_like, row_dots
from .._support import devices
from .._support.checks import check_count, check_number
from .._support.progress import progress
from .base import Integrator, starting_block, step_counts
from .projector import MeanProjector

_SUFFICIENT_RISE = 1e-4
_MEMORY = 0.85  # The weight of the past in the value that a step must beat.
_STEP_RANGE = (1e-3, 1e3)


@dataclass(frozen=True)
class WenYin(Integrator):
    """Ascent along Cayley curves, with Barzilai-Borwein steps and a non-monotone line search.

    Args:
        tol: stop once the projected gradient's Frobenius norm is below this.
        max_steps: the most steps to try, rejected ones included.

    Example:
        >>> A = torch.diag(0.5 ** torch.arange(40.0))
        >>> isvd(A, 2, sketches=4, integrator=WenYin(tol=1e-3)).S
        tensor([1.0000, 0.5000])
    """

    name: ClassVar[str] = "WenYin"

    tol: float = 1e-4
    max_steps: int = 1000

    def __post_init__(self) -> None:
        check_number("tol", self.tol, allow_zero=True)
        check_count("max_steps", self.max_steps)

    def settings(self) -> list[float]:
        return [float(self.tol), float(self.max_steps)]

    @classmethod
    def from_settings(cls, settings: list[float]) -> Self:
        return cls(settings[0], int(settings[1]))

    def average(self, bases: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        projector = MeanProjector(bases, min(self.max_steps, 50))
        point = starting_block(bases, start)
        gradient, to_beat = _gradient_and_value(projector, point)
        size, steps = torch.ones_like(to_beat), step_counts(bases, 0)
        for _ in progress(range(self.max_steps), "integrating"):
            slope = _dot(gradient, gradient)
            moving = slope > self.tol**2
            if not moving.any():
                break
            steps += moving[:, 0, 0]
            trial = _cayley(point, gradient, size)
            trial_gradient, value = _gradient_and_value(projector, trial)
            rise = _SUFFICIENT_RISE * size * slope - 8 * eps(value) * value
            accept = moving & (value >= to_beat + rise)
            proposed = _barzilai_borwein(trial - point, gradient - trial_gradient, steps)
            size = torch.where(accept, proposed, size / 4)
            to_beat = torch.where(accept, torch.lerp(value, to_beat, _MEMORY), to_beat)
            point = torch.where(accept, trial, point)
            gradient = torch.where(accept, trial_gradient, gradient)
        return point, steps


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return row_dots(first, second).sum(-1)[:, None, None]


def _gradient_and_value(projector: MeanProjector, point: Tensor) -> tuple[Tensor, Tensor]:
    gradient, overlap = projector.tangent(point)
    return gradient, overlap.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None, None] / 2


def _cayley(point: Tensor, gradient: Tensor, size: Tensor) -> Tensor:
    """The Cayley transform of `X Qᴴ - Q Xᴴ` applied to Q; with `X ⊥ Q` it needs an l x l solve."""
    bend = size**2 / 4 * (gradient @ gradient.mH)
    identity = identity_like(bend)
    inverse, _ = devices.linalg("inv_ex", identity + bend)
    moved: Tensor = inverse @ ((identity - bend) @ point + size * gradient)
    # Long steps magnify any drift from the manifold; one Newton-Schulz step removes it.
    return (1.5 * identity - 0.5 * moved @ moved.mH) @ moved


def _barzilai_borwein(move: Tensor, change: Tensor, steps: Tensor) -> Tensor:
    """The long and the short step size, in turn."""
    curvature = _dot(move, change).abs()
    long, short = _dot(move, move) / curvature, curvature / _dot(change, change)
    size = torch.where(steps[:, None, None] % 2 == 0, long, short)
    return size.nan_to_num(nan=1.0).clamp(*_STEP_RANGE)
