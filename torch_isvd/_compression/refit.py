"""Fitting the factors together, so that the model's outputs come closer to the original's.

Each layer was truncated as if the others were exact. Here they learn to make up for each other.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._progress import progress
from . import offloading
from .batches import Batch, Batches, evaluating, fresh
from .distance import distance, reference
from .factorize import own_arithmetic
from .natural_gradient import Fitted
from .probe import is_out_of_memory, not_differentiable
from .report import some, warn
from .shelf import Shelf, taken
from .sites import Site
from .variants import with_other_tokens

DEFAULT_PASSES = 4
_HELD_OUT = 8  # One batch in this many judges the result, and is not fitted to.
_TRIAL = 0.25  # The step that measures the curvature aims to remove this share of the error.
_OVERSHOOT = (
    1.2  # Of the best first step: momentum and the falling rate make the real ones shorter.
)
_LONGEST = 2.0  # A parabola that stays above zero has its bottom no further out than this.
_SETBACK = 1.25  # A pass that raises the held-out error by this factor is undone.
_LOSS_SCALE = 1024  # Keeps float16 gradients from underflowing; the steps do not depend on it.

Factor = tuple[nn.Parameter, bool]
"""A parameter to fit, and whether it is a stack of matrices."""


@dataclass(frozen=True)
class Example:
    """A batch and the original model's outputs on it, both on a shelf."""

    batch: Any
    reference: Any


class Refit:
    """Made before the model is changed, and run after."""

    def __init__(
        self, model: nn.Module, held_out: list[Example], passes: list[list[Example]]
    ) -> None:
        self._model, self._held_out, self._passes = model, held_out, passes

    @classmethod
    def prepare(
        cls, model: nn.Module, batches: Batches, passes: int, shelf: Shelf
    ) -> "Refit | None":
        """`None`, with a warning, if there can be no refit."""
        reason = not_differentiable(model)
        if any(map(offloading.offloading_hook, model.modules())):
            reason = "its weights are offloaded"
        elif batches.count() < 2:
            reason = "it needs two calibration batches or more, to hold one out"
        if reason is None:
            with evaluating(model):
                held_out, examples = _examples(model, batches, passes, shelf)
            if all(example.reference for example in held_out):
                return cls(model, held_out, examples)
            reason = "its output holds no floating-point tensor"
        warn(f"the model is not refitted, because {reason}")
        return None

    def run(self, sites: Sequence[Site], room: int) -> tuple[float, float] | None:
        """Fit the sites' factors, as many at a time as fit in `room` bytes.

        Returns the held-out error before and after.
        """
        rounds = _rounds(sites, room)
        if not rounds:
            return None
        with evaluating(self._model):
            try:
                before = after = self._held_out_error()
                for factors in rounds:
                    after = self._fit(factors, after)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                warn(f"the refit stopped, because the model could not be fitted: {error}")
                return None
        if not after < before:
            warn("the refit was undone, because it did not help on the held-out batches")
        return before, after

    def _fit(self, factors: list[Factor], best: float) -> float:
        """Leaves the factors as they were at the least held-out error, and returns that."""
        fitted = [Fitted(*factor) for factor in factors]
        device, shuffler = fitted[0].parameter.device, random.Random(0)
        try:
            for example in progress(self._passes[0], "measuring curvature"):
                gradients = self._gradients(fitted, example)[1]
                with own_arithmetic(device):
                    for factor, gradient in zip(fitted, gradients, strict=True):
                        factor.observe(gradient)
            with own_arithmetic(device):
                for factor in fitted:
                    factor.invert()
            rate = None
            for done, examples in enumerate(progress(self._passes, "refitting")):
                for step, example in enumerate(shuffler.sample(examples, len(examples))):
                    remaining = 1 - (done + step / len(examples)) / len(self._passes)
                    rate = self._step(fitted, example, rate, remaining)
                error = self._held_out_error()
                with torch.no_grad():
                    if error < best:
                        best = error
                        for factor in fitted:
                            factor.remember()
                    elif rate and not error < _SETBACK * best:
                        rate /= 2
                        for factor in fitted:
                            factor.go_back()
        finally:
            with torch.no_grad():
                for factor in fitted:
                    factor.go_back()
        return best

    def _step(
        self, fitted: list[Fitted], example: Example, rate: float | None, remaining: float
    ) -> float | None:
        """One step that would remove `rate * remaining` of the batch's error if that were linear.

        Returns the rate, which the first step finds.
        """
        error, gradients = self._gradients(fitted, example)
        with own_arithmetic(gradients[0].device):
            pairs = [factor.direction(x) for factor, x in zip(fitted, gradients, strict=True)]
        directions, slope = [pair[0] for pair in pairs], sum(pair[1] for pair in pairs)
        if not (0 < slope < math.inf and error > 0):
            return rate
        whole = error * _LOSS_SCALE / slope
        with torch.no_grad():
            if rate is None:  # Find the bottom of the parabola through one trial step.
                for factor, direction in zip(fitted, directions, strict=True):
                    factor.try_step(direction, _TRIAL * whole)
                excess = float(self._distance(example)) / error - (1 - _TRIAL)
                bottom = _TRIAL**2 / (2 * excess) if excess > 0 else math.inf
                rate = _OVERSHOOT * min(bottom, _LONGEST)
            for factor, direction in zip(fitted, directions, strict=True):
                factor.step(direction, rate * remaining * whole)
        return rate

    def _gradients(self, fitted: list[Fitted], example: Example) -> tuple[float, Sequence[Tensor]]:
        parameters = [factor.parameter.requires_grad_() for factor in fitted]
        try:
            with torch.enable_grad():
                error = self._distance(example)
                gradients = torch.autograd.grad(
                    error * _LOSS_SCALE, parameters, materialize_grads=True
                )
        finally:
            for parameter in parameters:
                parameter.requires_grad_(False)
        # A batch whose gradient overflows teaches nothing.
        is_finite = all(gradient.isfinite().all() for gradient in gradients)
        return float(error.detach()), gradients if is_finite else [
            *map(torch.zeros_like, gradients)
        ]

    def _distance(self, example: Example) -> Tensor:
        return distance(self._model, fresh(example.batch), taken(example.reference))

    @torch.no_grad()
    def _held_out_error(self) -> float:
        return sum(float(self._distance(example)) for example in self._held_out) / len(
            self._held_out
        )


def _examples(
    model: nn.Module, batches: Batches, passes: int, shelf: Shelf
) -> tuple[list[Example], list[list[Example]]]:
    """The held-out examples, and those of each pass."""

    def example(batch: Batch) -> Example:
        return Example(shelf.put_copies(batch), shelf.put_copies(reference(model, batch)))

    held_out, examples = [], [[] for _ in range(passes)]  # type: ignore[var-annotated]
    generator = torch.Generator().manual_seed(0)
    for index, batch in enumerate(progress(batches, "running the original")):
        if (batches.count() - 1 - index) % _HELD_OUT == 0:
            held_out.append(example(batch))
            continue
        variants = [with_other_tokens(model, batch, generator) for _ in range(passes)]
        made = [example(x) for x in variants if x is not None] or [example(batch)] * passes
        for own, item in zip(examples, made, strict=True):
            own.append(item)
    return held_out, examples


def _rounds(sites: Sequence[Site], room: int) -> list[list[Factor]]:
    """The factors, in groups whose optimiser fits in `room` bytes."""
    rounds: list[list[Factor]] = []
    held, too_large = 0, []
    # An embedding would be fitted to the few rows that the samples use, at the cost of the others.
    for site in (site for site in sites if not site.is_table):
        if site.keeps_its_module:
            factors: Any = [(site.factors().left, True), (site.factors().right, True)]
        else:
            factors = [(site.module.first.weight, False), (site.module.second.weight, False)]
        needs = [Fitted.needs(*factor) for factor in factors]
        usable = room - max(needs)  # The rest is for the temporaries of one factor.
        if sum(needs) > usable:
            too_large.append(site.names[0])
            continue
        if not rounds or held + sum(needs) > usable:
            rounds.append([])
            held = 0
        rounds[-1] += factors
        held += sum(needs)
    if too_large:
        warn(f"{some(too_large)} could not be refitted within max_memory")
    elif not rounds:
        warn("the model is not refitted, because it has no factored layer other than embeddings")
    return rounds
