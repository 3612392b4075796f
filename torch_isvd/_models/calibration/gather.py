"""One pass over the calibration batches, gathering the moments of some of the weights."""

import contextlib
import functools
import re
import types
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.precision import full_precision, working_dtype
from ..._support.progress import progress
from ..layers.factored_parameters import plain_forward
from ..weights import offloading
from ..weights.locations import WeightLocation
from .batches import Batch, evaluating, fitted_mask, masks_of, run
from .moments import Moments
from .probe import Probe
from .watching import Use, Watcher

_CROSS_ATTENTION_SOURCE = re.compile(r"(EncDecAttention|encoder_attn|crossattention).*\.[kv]\w*$")


def calibrate(
    model: nn.Module, locations: Sequence[WeightLocation], batches: Iterable[Batch], *, probed: bool
) -> tuple[dict[str, Moments], str | None]:
    """The moments of the weights that the batches reach, and why the probe failed, if it did.

    The model is left exactly as it was.
    """
    moments: dict[str, Moments] = {}
    masks: dict[str, Tensor | None] = {}
    probe = Probe(model, wanted=probed)

    def record(use: Use, output: Tensor) -> Tensor:
        location, name = use.location, use.location.names[0]
        with full_precision(output.device), torch.no_grad():
            if name not in moments and (location.is_stack or use.transposed == location.transposed):
                kind = {"transposed": use.transposed, "is_table": location.is_table}
                moments[name] = Moments(location.matrices, **kind)
            if name not in moments or moments[name].transposed != use.transposed:
                return output
            mask = _mask_for(use, masks)
            values = _samples(use, output, mask, use.bias)
            examples = output.shape[: use.channels].numel()
            uses = values.shape[-1] if use.channels == -1 else examples
            moments[name].add_outputs(values, use.groups, uses)
        return probe.watch(output, functools.partial(record_gradient, use, mask))

    def record_gradient(use: Use, mask: Tensor | None, gradient: Tensor, scale: float) -> None:
        with full_precision(gradient.device):
            values = _samples(use, gradient, mask, None)
            moments[use.location.names[0]].add_gradients(values, use.groups, scale)

    with evaluating(model), _one_expert_at_a_time(locations), offloading.fetched_again(model):
        for batch in progress(batches, "calibrating"):
            masks.update(masks_of(model, batch))
            with torch.set_grad_enabled(probe.is_on), Watcher(locations, record):
                outputs, are_logits = run(model, batch)
            probe.send(outputs, are_logits, masks["decoder"])
            del outputs
    failure = probe.failure
    for name, sums in moments.items():
        if not sums.outputs.isfinite().all():
            raise ValueError(f"calibration gave NaN or inf at the output of {name}")
        if probe.failure or not sums.gradients.isfinite().all():
            sums.gradients.zero_()  # After a backward pass that broke off, no sum is complete.
            failure = failure or f"the gradient at {name} was NaN or inf"
    return moments, failure


def _mask_for(use: Use, masks: dict[str, Tensor | None]) -> Tensor | None:
    name = use.location.names[0]
    is_source = use.attention == "other" or _CROSS_ATTENTION_SOURCE.search(name)
    mask = masks["decoder" if "decoder" in name and not is_source else "encoder"]
    if mask is None or use.location.is_stack:  # An expert's tokens are in no fixed order.
        return None
    return mask.T if use.attention else mask  # Attention has the positions first.


def _samples(use: Use, values: Tensor, mask: Tensor | None, bias: Tensor | None) -> Tensor:
    """`(groups, outputs, count)`, without padding and without the bias."""
    values = values.detach().movedim(use.channels, -1)
    if (mask := fitted_mask(mask, values)) is not None:
        values = values[mask]
    if bias is not None:
        values = values.to(working_dtype(values.dtype)) - bias.detach()
    groups = len(range(use.location.matrix_shape[0])[use.groups])
    if use.location.is_stack:
        return values.reshape(groups, -1, values.shape[-1]).mT
    return values.reshape(-1, groups, values.shape[-1] // groups).permute(1, 2, 0)


@contextlib.contextmanager
def _one_expert_at_a_time(locations: Sequence[WeightLocation]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in {location.module for location in locations if location.is_stack}:
            forward: Any = plain_forward(module, type(module))
            if forward is not type(module).forward:
                name = "_old_forward" if "_old_forward" in vars(module) else "forward"
                if name in vars(module):
                    stack.callback(setattr, module, name, getattr(module, name))
                else:
                    stack.callback(delattr, module, name)
                setattr(module, name, types.MethodType(forward, module))
        yield
