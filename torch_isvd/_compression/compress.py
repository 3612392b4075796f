"""Compressing a model in place."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from ..nn._factored import as_matrices, factored_type, is_transposed
from .budget import Target
from .calibration import calibrate
from .factorize import Candidate, factorize, sizes_of
from .report import CompressionReport
from .selection import Patterns, choose, find_layers, obstacles, replacing


def compress(
    model: nn.Module,
    *,
    rank: int | None = None,
    ratio: float | None = None,
    energy: float | None = None,
    calibration: Iterable[Any] | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
) -> CompressionReport:
    """Replace linear, convolution and embedding layers by factored ones, in place.

    A layer that would not shrink, or is not safe to replace, is left alone with the reason in the
    report. On any error or interrupt the model is as it was.

    Args:
        model: the model to change.
        rank: the rank of every layer. Give exactly one of `rank`, `ratio` and `energy`.
        ratio: the share of the selected layers' parameters to keep, shared out by what each layer
            costs the model. Layers that are not safe to replace do not count.
        energy: each layer's share of Σσ² to keep: of its outputs, if there is `calibration`.
        calibration: model inputs (tensors, tuples or mappings), read once. With them, each layer's
            output error is minimised and not its weight error. Trained networks need this.
        include: glob patterns on module names; by default every layer.
        exclude: patterns to leave out.

    Example:
        >>> model = nn.Sequential(nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 100))
        >>> round(compress(model, ratio=0.5).ratio, 2)
        0.5
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    target, reasons = Target(rank, ratio, energy), obstacles(model)
    names = choose(find_layers(model).values(), include, exclude)
    layers = {name: model.get_submodule(name) for name in names}
    candidates = {name: _candidate(name, layer, reasons[layer]) for name, layer in layers.items()}
    sizes = sizes_of(candidates)
    target.check_reachable(sizes)
    moments = {}
    if calibration is not None:
        watched = {
            name: layers[name] for name, size in sizes.items() if target.rank_to_compute(size)
        }
        moments = calibrate(model, watched, calibration, probe=ratio is not None)
    total = sum(map(_count, model.parameters()))
    factors, report = factorize(candidates, target, moments, total)
    new: dict[nn.Module, nn.Module] = {}
    for name, (left, right) in factors.items():
        layer, kind = layers[name], factored_type(layers[name])
        assert kind is not None
        left, right = (right.mT, left.mT) if is_transposed(layer) else (left, right)
        new[layer] = kind.from_factors(layer, left, right)
    with replacing(model, new):
        return report


def _count(parameter: nn.Parameter) -> int:
    return 0 if nn.parameter.is_lazy(parameter) else parameter.numel()


def _candidate(name: str, layer: Any, reason: str | None) -> Candidate:
    parameters = sum(map(_count, layer.parameters()))
    if reason is None:
        weight = as_matrices(layer).mT if is_transposed(layer) else as_matrices(layer)
        return Candidate.of(name, tuple(layer.weight.shape), parameters, weight)
    # Reading a parametrized or factored weight would run code, which may update the layer's state.
    stored = layer._parameters.get("weight")
    shape = () if stored is None or nn.parameter.is_lazy(stored) else tuple(stored.shape)
    return Candidate.of(name, shape, parameters, reason)
