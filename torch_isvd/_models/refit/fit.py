"""Fitting the factors, so that the model's outputs come closer to the original's.

Each layer was truncated as if the others were exact. Here they learn to make up for each other:
first block by block, which learns most from few samples, and then all together.
"""

import contextlib
import functools
import math
import random
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from ..._support.progress import progress
from ..calibration.batches import Batches, evaluating, is_out_of_memory
from ..calibration.padding import Padding
from ..calibration.probe import not_differentiable
from ..calibration.variants import TextVariants
from ..factorize.factorizer import own_arithmetic
from ..report import some, warn
from ..tensor_store import TensorStore
from ..weights import offloading
from ..weights.locations import WeightLocation
from .examples import Example, make_examples
from .natural_gradient import Factor, Fitted
from .precision import bfloat16_pays, bfloat16_products
from .stages import BlockByBlock, Stage, Together, output_error

DEFAULT_PASSES = 6
_SETBACK = 1.25  # A pass that raises the held-out error by this factor is undone.
_BETTER = 0.9999  # A pass must lower it by this factor to be kept; less could be rounding.
_WORTHWHILE = 0.99  # If the blocks lower it by less, the whole fit is still to be done.
_ROUNDING_SHARE = 0.05  # bfloat16 is used only if it changes the held-out error by less than this.
# After the blocks, fitting all factors together soon overfits to the samples. So it then gets
# only this share of the passes, and of its usual step.
_POLISH_PASSES, _POLISH_PACE = 1 / 3, 0.7


class Refit:
    """Made before the model is changed, and run after."""

    def __init__(
        self,
        model: nn.Module,
        blocks: dict[str, nn.Module],
        padding: Padding,
        held_out: list[Example],
        passes: list[list[Example]],
    ) -> None:
        self._model, self._blocks, self._held_out, self._passes = model, blocks, held_out, passes
        self._error = functools.partial(output_error, model, padding)
        self._least = math.inf  # The held-out error of the best factors so far.
        self._fast_device: torch.device | None = None  # Set if the steps use bfloat16 products.

    @classmethod
    def prepare(
        cls,
        model: nn.Module,
        original: nn.Module,
        blocks: dict[str, nn.Module],
        batches: Batches,
        padding: Padding,
        variants: TextVariants,
        passes: int,
        store: TensorStore,
    ) -> "Refit | None":
        """Record what `original` and its `blocks` return; or warn, and return `None`.

        `model` is what will be fitted. It may be `original` itself, which is then changed later.
        """
        reason = not_differentiable(model)
        if any(map(offloading.offloading_hook, model.modules())):
            reason = "its weights are offloaded"
        elif batches.count() < 2:
            reason = "it needs two calibration batches or more, to hold one out"
        if reason is None:
            whole = math.ceil(_POLISH_PASSES * passes) if blocks else passes
            with evaluating(original):
                held_out, examples = make_examples(
                    original, blocks, batches, padding, variants, passes, whole, store
                )
            if all(example.reference for example in held_out):
                own_blocks = {name: model.get_submodule(name) for name in blocks}
                return cls(model, own_blocks, padding, held_out, examples)
            reason = "its output holds no floating-point tensor"
        warn(f"the model is not refitted, because {reason}")
        return None

    def run(self, locations: Sequence[WeightLocation], room: int) -> tuple[float, float] | None:
        """Fit the locations' factors, as many at a time as fit in `room` bytes.

        Returns the held-out error before and after.
        """
        rounds = _rounds(locations, room)
        if not rounds:
            return None
        with evaluating(self._model):
            try:
                before = self._least = self._held_out_error()
                self._choose_precision([x for factors in rounds for x in factors], room)
                self._fit_blocks(rounds)
                whole = [x for x in self._passes if all(example.reference for example in x)]
                passes, pace = [whole[i % len(whole)] for i in range(len(self._passes))], 1.0
                if self._least < _WORTHWHILE * before:
                    passes, pace = passes[: math.ceil(_POLISH_PASSES * len(passes))], _POLISH_PACE
                for factors in rounds:
                    self._fit(Together(self._error, factors, pace), passes)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                warn(f"the refit stopped, because the model could not be fitted: {error}")
                return None
        if not self._least < before:
            warn("the refit was undone, because it did not help on the held-out batches")
        return before, self._least

    def _choose_precision(self, factors: Sequence[Factor], room: int) -> None:
        # A backward pass then keeps a bfloat16 copy of each weight.
        weights = (x for x in self._model.parameters() if not nn.parameter.is_lazy(x))
        needed = 2 * sum(x.numel() for x in weights) + sum(map(Fitted.needs, factors))
        if needed <= room and bfloat16_pays([factor.parameter for factor in factors]):
            device = factors[0].parameter.device
            # A model that cannot run under autocast is fitted in its own precision.
            with contextlib.suppress(RuntimeError, TypeError), bfloat16_products(device):
                if abs(self._held_out_error() - self._least) < _ROUNDING_SHARE * self._least:
                    self._fast_device = device

    def _fit_blocks(self, rounds: list[list[Factor]]) -> None:
        passes = [[example for example in own if example.blocks] for own in self._passes]
        try:
            for factors in rounds:
                self._fit(BlockByBlock(self._model, self._blocks, factors), passes)
        except (RuntimeError, ValueError, IndexError) as error:  # Such as a cache that fills up.
            if isinstance(error, RuntimeError) and is_out_of_memory(error):
                raise
            warn(f"the model is refitted only as a whole, because a block failed alone: {error}")

    def _fit(self, stage: Stage, passes: list[list[Example]]) -> None:
        """Leaves the stage's factors as they were at the least held-out error."""
        fitted = [factor for descent in stage.descents for factor in descent.fitted]
        shuffler = random.Random(0)
        if not fitted:
            return
        try:
            for example in progress(passes[0], "measuring curvature"):
                with bfloat16_products(self._fast_device):
                    stage.observe(example)
            with own_arithmetic(fitted[0].parameter.device):
                for factor in fitted:
                    factor.invert(in_bfloat16=self._fast_device is not None)
            for done, examples in enumerate(progress(passes, stage.description)):
                for step, example in enumerate(shuffler.sample(examples, len(examples))):
                    # The first step sets the length of all others from a small change in the error.
                    with bfloat16_products(self._fast_device if done or step else None):
                        stage.step(example, 1 - (done + step / len(examples)) / len(passes))
                error = self._held_out_error()
                with torch.no_grad():
                    if error < _BETTER * self._least:
                        self._least = error
                        for factor in fitted:
                            factor.remember()
                    elif not error < _SETBACK * self._least:
                        for descent in stage.descents:
                            descent.retreat()
        finally:
            with torch.no_grad():
                for factor in fitted:
                    factor.go_back()

    @torch.no_grad()
    def _held_out_error(self) -> float:
        errors = [float(self._error(example)) for example in self._held_out]
        return sum(errors) / len(errors)


def _rounds(locations: Sequence[WeightLocation], room: int) -> list[list[Factor]]:
    """The factors, in groups whose optimiser fits in `room` bytes."""
    rounds: list[list[Factor]] = []
    held, too_large = 0, []
    # An embedding would be fitted to the few rows that the samples use, at the cost of the others.
    for location in (location for location in locations if not location.is_table):
        factors = _factors(location)
        needs = [Fitted.needs(factor) for factor in factors]
        usable = room - max(needs)  # The rest is for the temporaries of one factor.
        if sum(needs) > usable:
            too_large.append(location.names[0])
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


def _factors(location: WeightLocation) -> list[Factor]:
    if location.keeps_its_module:
        pair: Any = location.factors().left, location.factors().right
        return [Factor(parameter, is_stack=True) for parameter in pair]
    parts = location.module.first, location.module.second
    return [Factor(x.weight, False, x if isinstance(x, nn.Linear) else None) for x in parts]
