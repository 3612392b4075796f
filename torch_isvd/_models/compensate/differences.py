"""Which of the original's weights differ in its copy, and which of those can take an adapter."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from ..factorize.factorizer import unfit_values
from ..layers.factored import is_transposed
from ..lora.architecture import architecture_of
from ..report import LayerReport, some, warn
from ..weights.locations import WeightLocation, find_weights
from ..weights.selection import Patterns, choose, obstacles
from .reading import dense_weight, quantizer_of

_UNCHANGED = "the same as in the original"
_STATISTICS = ("running_mean", "running_var")  # Other buffers may be caches, which are no fault.


def find_differences(
    model: nn.Module, original: nn.Module, include: Patterns, exclude: Patterns
) -> tuple[dict[str, WeightLocation], dict[str, LayerReport]]:
    """The original's weights to compensate, less the model's; and a report on each selected one."""
    every = {location.names[0]: location for location in find_weights(original)}
    chosen = [every[name] for name in choose((x.names for x in every.values()), include, exclude)]
    kinds, locations, reports = architecture_of(original).kinds, {}, {}
    for location, obstacle in obstacles(original, chosen).items():
        name, layer = location.names[0], _counterpart(model, location)
        if not (location.is_layer and name in kinds and len(location.paths) == 1):
            obstacle = obstacle or "not a plain linear, convolution or embedding layer"
        if quantizer_of(location.module):
            raise ValueError(f"{name} is quantized in the original; give the quantized model first")
        reason = _compare(location, layer) or obstacle or unfit_values(location.matrices())
        size = torch.Size(location.shape).numel()
        reports[name] = LayerReport(name, location.shape, None, size, 0, skipped=reason)
        if reason is None:
            location.subtracted = functools.partial(_approximation, location, layer)
            locations[name] = location
    left = [
        f"{x.name} ({x.skipped})" for x in reports.values() if x.skipped not in (None, _UNCHANGED)
    ]
    if not locations:
        why = some(left) or "the selected weights are the same in both models"
        raise ValueError(f"there is nothing to compensate: {why}")
    if left := left + _other_differences(model, original, list(every.values())):
        warn(f"the adapter leaves out {some(left)}")
    return locations, reports


def _counterpart(model: nn.Module, location: WeightLocation) -> nn.Module:
    try:
        layer = model.get_submodule(location.paths[0])
    except AttributeError:
        raise ValueError(
            f"the original has the layer {location.paths[0]}, and the model does not; they must be "
            "of one class, or else exclude that layer"
        ) from None
    if hasattr(layer, "base_layer"):
        raise ValueError(f"{location.paths[0]} already has an adapter; merge or unload it first")
    return layer


def _approximation(location: WeightLocation, layer: nn.Module) -> Any:
    """The copy's weight, laid out as the original's: bitsandbytes makes a `Conv1D` a `Linear`."""
    weight = dense_weight(layer, location.attribute)
    return (
        weight.T if weight is not None and is_transposed(layer) != location.transposed else weight
    )


def _compare(location: WeightLocation, layer: nn.Module) -> str | None:
    """Why the two weights need no adapter, or cannot be subtracted; or `None`."""
    name = location.names[0]
    exact, found = (
        dense_weight(location.module, location.attribute),
        _approximation(location, layer),
    )
    if exact is None or found is None:
        return "its weight is in a format that cannot be read"
    if found.shape != exact.shape:
        raise ValueError(
            f"{name} is {tuple(found.shape)} in the model and {tuple(exact.shape)} in the "
            "original; an adapter cannot change a layer's shape, so prune by zeroing weights"
        )
    if _are_same(found, exact):
        return _UNCHANGED
    if not found.isfinite().all():
        raise ValueError(f"{name} holds NaN or inf in the model")
    return None


def _are_same(found: Tensor, exact: Tensor) -> bool:
    """Whether `found` is `exact`, perhaps in another precision."""
    return torch.equal(found, exact.to(found))


def _other_differences(
    model: nn.Module, original: nn.Module, weights: list[WeightLocation]
) -> list[str]:
    """The biases, norms and other parameters that differ, and the norms' running statistics."""
    covered, own = {key for x in weights for key in x.keys}, _plain_tensors(model)
    return [
        f"{name} (it differs, and is not a layer's weight)"
        for name, exact in _plain_tensors(original).items()
        if name not in covered and name in own and not _are_same(own[name], exact)
    ]


def _plain_tensors(model: nn.Module) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {
        name: x for name, x in model.named_parameters() if type(x) is nn.Parameter
    }
    for name, buffer in model.named_buffers():
        stem = name.removesuffix("_mask")
        if name.endswith(_STATISTICS):
            tensors[name] = buffer
        elif f"{stem}_orig" in tensors:  # As `torch.nn.utils.prune` leaves it.
            tensors[stem] = tensors.pop(f"{stem}_orig").detach() * buffer
    return {name: x for name, x in tensors.items() if not x.is_meta}
