"""One pass over the calibration batches, gathering the moments of some of the weights."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from ..._support.precision import full_precision, working_dtype
from ..._support.progress import progress
from ..weights import offloading
from ..weights.locations import WeightLocation
from .batches import Batch, evaluating, run
from .moments import Moments
from .padding import Masks, Padding
from .probe import Probe
from .watching import Use, Watcher, one_expert_at_a_time


def calibrate(
    model: nn.Module,
    locations: Sequence[WeightLocation],
    batches: Iterable[Batch],
    padding: Padding,
    *,
    probed: bool,
) -> tuple[dict[str, Moments], str | None]:
    """The moments of the weights that the batches reach, and why the probe failed, if it did.

    The model is left exactly as it was.
    """
    moments: dict[str, Moments] = {}
    probe = Probe(model, wanted=probed)

    def record(masks: Masks, use: Use, output: Tensor) -> Tensor:
        location, name = use.location, use.location.names[0]
        if location.subtracted is not None and use.with_weight is None:
            return output
        mask = None
        if not location.is_stack:  # An expert's tokens are in no fixed order.
            rows = output.movedim(use.channels, -1)
            mask, _ = masks.real_rows(name, rows, in_attention=use.in_attention)
        with full_precision(output.device), torch.no_grad():
            if name not in moments and (location.is_stack or use.transposed == location.transposed):
                kind = {"transposed": use.transposed, "is_table": location.is_table}
                moments[name] = Moments(location.matrices, **kind)
            if name not in moments or moments[name].transposed != use.transposed:
                return output
            if location.subtracted is None:
                values = _samples(use, output, mask, use.bias)
            else:
                assert use.with_weight is not None
                values = _samples(use, use.with_weight(location.matrices()), mask, None)
            examples = output.shape[: use.channels].numel()
            uses = values.shape[-1] if use.channels == -1 else examples
            moments[name].add_outputs(values, use.groups, uses)
        use = dataclasses.replace(use, with_weight=None)  # It holds the weight and its input.
        return probe.watch(output, functools.partial(record_gradient, use, mask))

    def record_gradient(use: Use, mask: Tensor | None, gradient: Tensor, scale: float) -> None:
        with full_precision(gradient.device):
            values = _samples(use, gradient, mask, None)
            moments[use.location.names[0]].add_gradients(values, use.groups, scale)

    with evaluating(model), one_expert_at_a_time(locations), offloading.fetched_again(model):
        for batch in progress(batches, "calibrating"):
            masks = padding.of(batch)
            watcher = Watcher(locations, functools.partial(record, masks))
            with torch.set_grad_enabled(probe.is_on), watcher:
                outputs, are_logits = run(model, batch)
            probe.send(outputs, are_logits, masks)
            del outputs
    failure = probe.failure
    for name, sums in moments.items():
        if not sums.outputs.isfinite().all():
            raise ValueError(f"calibration gave NaN or inf at the output of {name}")
        if probe.failure or not sums.gradients.isfinite().all():
            sums.gradients.zero_()  # After a backward pass that broke off, no sum is complete.
            failure = failure or f"the gradient at {name} was NaN or inf"
    return moments, failure


def _samples(use: Use, values: Tensor, mask: Tensor | None, bias: Tensor | None) -> Tensor:
    """`(groups, outputs, count)`, without padding and without the bias."""
    values = values.detach().movedim(use.channels, -1)
    if mask is not None:
        values = values[mask]
    if bias is not None:
        values = values.to(working_dtype(values.dtype)) - bias.detach()
    groups = len(range(use.location.matrix_shape[0])[use.groups])
    if use.location.is_stack:
        return values.reshape(groups, -1, values.shape[-1]).mT
    return values.reshape(-1, groups, values.shape[-1] // groups).permute(1, 2, 0)
