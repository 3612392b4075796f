"""The steps that `compress` and `compensate` share: calibrating, and preparing the refit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from .._support.checks import check_count
from .calibration.batches import Batches, check_iterable
from .calibration.gather import calibrate
from .calibration.padding import Padding
from .calibration.variants import TextVariants
from .factorize.factorizer import Factorizer
from .refit.blocks import find_blocks
from .refit.fit import DEFAULT_PASSES, Refit
from .report import some, warn
from .weights.locations import WeightLocation


@dataclass(frozen=True)
class Calibration:
    """The caller's options on sample inputs, checked."""

    inputs: Iterable[Any] | None
    refit: bool | int
    batch_first: bool | None

    def __post_init__(self) -> None:
        passes = self.passes
        if not isinstance(self.batch_first, bool | None):
            raise TypeError(f"batch_first must be True, False or None, got {self.batch_first!r}")
        if self.inputs is not None:
            check_iterable(self.inputs)
        elif passes:
            raise ValueError("refit follows the original's outputs, so it needs calibration")

    @property
    def passes(self) -> int:
        """Of the refit; 0 if there is none."""
        if isinstance(self.refit, bool):
            return DEFAULT_PASSES if self.refit else 0
        return check_count("refit", self.refit)

    def run(
        self,
        original: nn.Module,
        locations: Mapping[str, WeightLocation],
        work: Factorizer,
        *,
        fitted: nn.Module,
        probed: bool,
    ) -> Refit | None:
        """Give `work` the moments of the weights in `original`, and prepare the refit of `fitted`.

        With `probed`, gradients also measure what an error in each weight costs the model.
        """
        if self.inputs is None:
            return None
        is_reread = self.passes or len(work.plan.rounds) > 1
        batches = Batches(original, self.inputs, work.store if is_reread else None)
        layers = {x.module for x in locations.values() if not x.is_table}
        blocks = find_blocks(original, layers) if self.passes else {}
        padding = Padding(original, list(locations.values()), blocks, self.batch_first)
        refit, variants = None, None
        if self.passes:
            variants = TextVariants(original, batches)
            refit = Refit.prepare(
                fitted, original, blocks, batches, padding, variants, self.passes, work.store
            )
        unreached, failure = [], None
        for names in work.plan.rounds:
            # A refit hardly finds directions that truncation dropped, so both see varied text.
            samples = variants.interleaved(batches) if refit and variants else batches
            watched = [locations[name] for name in names]
            moments, problem = calibrate(original, watched, samples, padding, probed=probed)
            unreached += [name for name in names if name not in moments]
            failure = failure or problem
            work.add_moments(moments)
        if failure:
            warn(
                "the factors follow each layer's own error and not its cost to the model, which "
                f"costs quality, because the model could not be differentiated: {failure}"
            )
        if unreached:
            warn(
                f"calibration did not reach a product with the weights of {some(unreached)}, so "
                "they were truncated without data; add samples that use them, or exclude them"
            )
        return refit
