"""Lowering one error by steps in some factors, with no learning rate to choose."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..factorize.factorizer import own_arithmetic
from .natural_gradient import Factor, Fitted

_LONGEST = 2.0  # A parabola that stays above zero has its bottom no further out than this.
_LOSS_SCALE = 1024  # Keeps float16 gradients from underflowing; the steps do not depend on it.


class Descent:
    """Steps that would each remove a set share of a batch's error, if the error were linear.

    The first step finds that share, by trying to remove the share `trial`. It is then multiplied
    by `pace`.
    """

    def __init__(self, factors: Sequence[Factor], trial: float, pace: float) -> None:
        self.fitted = [Fitted(factor) for factor in factors]
        self._trial, self._pace = trial, pace
        self._share: float | None = None

    @contextlib.contextmanager
    def differentiating(self) -> Iterator[None]:
        """Errors for `observe` and `step` must be computed, and passed, inside this."""
        try:
            for factor in self.fitted:
                factor.parameter.requires_grad_()
            with torch.enable_grad():
                yield
        finally:
            for factor in self.fitted:
                factor.parameter.requires_grad_(False)

    def observe(self, error: Tensor) -> None:
        """Add a batch to the measure of the curvature."""
        gradients = self._gradients(error)
        with own_arithmetic(gradients[0].device):
            for factor, gradient in zip(self.fitted, gradients, strict=True):
                factor.observe(gradient)

    def step(self, error: Tensor, measure: Callable[[], Tensor | None], remaining: float) -> None:
        """`measure` computes `error` anew, and `remaining` falls from 1 to 0 over all steps."""
        gradients = self._gradients(error)
        with own_arithmetic(gradients[0].device):
            # Each gradient is freed as soon as it has been used.
            directions = [factor.direction(gradients.pop(0)) for factor in self.fitted]
            # All numbers are read at once, since an accelerator must finish its work for each read.
            numbers = [error.detach(), *(x for _, *pair in directions for x in pair)]
            size, *rest = torch.stack([x.to(error.device) for x in numbers]).tolist()
        slope, limits = sum(rest[::2]), rest[1::2]
        if not (0 < slope < math.inf and size > 0):  # As after a gradient that overflowed.
            return
        whole = size * _LOSS_SCALE / slope  # The step that would remove all of a linear error.
        moves = list(zip(self.fitted, (x[0] for x in directions), limits, strict=True))
        with torch.no_grad():
            if self._share is None:  # Find the bottom of the parabola through one trial step.
                with contextlib.ExitStack() as stack:
                    for factor, direction, limit in moves:
                        stack.enter_context(
                            factor.moved(direction, min(self._trial * whole, limit))
                        )
                    torch.clear_autocast_cache()
                    tried = measure()
                excess = 0 if tried is None else float(tried) / size - (1 - self._trial)
                bottom = self._trial**2 / (2 * excess) if excess > 0 else math.inf
                self._share = min(bottom, _LONGEST)
            for factor, direction, limit in moves:
                factor.step(direction, min(self._pace * self._share * remaining * whole, limit))
        torch.clear_autocast_cache()  # A caller's autocast would go on using the old factors.

    def retreat(self) -> None:
        """Go back to the best factors, and take shorter steps from there."""
        self._pace /= 2
        for factor in self.fitted:
            factor.go_back()

    def _gradients(self, error: Tensor) -> list[Tensor]:
        parameters = [factor.parameter for factor in self.fitted]
        return list(torch.autograd.grad(error * _LOSS_SCALE, parameters, materialize_grads=True))
