"""Compressing a model in place."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import nn

from .factorize.budget import Size, Target
from .factorize.factorizer import Candidate, Factorizer, unfit_values
from .report import (
    LARGE_SHARE,
    CompressionReport,
    LayerReport,
    some,
    summarize,
    warn,
    warn_of_shortfalls,
)
from .weights.locations import WeightLocation, find_weights, unwrapped
from .weights.selection import Patterns, choose, is_known_stack, obstacles
from .weights.swapping import Swaps
from .workflow import Calibration


def compress(
    model: nn.Module,
    *,
    rank: int | None = None,
    ratio: float | None = None,
    energy: float | None = None,
    calibration: Iterable[Any] | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    pivot: bool = False,
    refit: bool | int = False,
    multiple_of: int = 1,
    max_memory: int | None = None,
    batch_first: bool | None = None,
) -> CompressionReport:
    """Store a model's linear, convolution, embedding, attention and expert weights as factors.

    The model is changed in place. A weight that would not shrink, or is not safe to factor, is left
    alone with the reason in the report. On any error or interrupt the model is as it was.

    Args:
        model: the model to change.
        rank: the rank of every layer. Give exactly one of `rank`, `ratio` and `energy`.
        ratio: the share of the selected layers' parameters to keep, shared out by what each layer
            costs the model. Layers that are not safe to factor do not count.
        energy: each layer's share of Σσ² to keep: of its outputs, if there is `calibration`.
        calibration: model inputs (tensors, tuples or mappings), read once. With them, each layer's
            output error is minimised and not its weight error. Trained networks need this.
        include: glob patterns on module names; by default every layer.
        exclude: patterns to leave out.
        pivot: store linear layers in r(m + n − r) numbers and not r(m + n), for higher ranks.
        refit: `True` or a number of passes, to then fit the factors to the original model's
            outputs on `calibration`. It is kept only if it helps on batches that it held out.
        multiple_of: every rank is a multiple of this; `rank` and `energy` are rounded up.
        max_memory: bytes of working memory beside the model and one batch's activations; by
            default half of what is free. What does not fit waits in temporary files.
        batch_first: whether layers hold padded tokens as `(batch, position, ...)`. Calibration
            finds that out by running the model, and warns where it needs to be told.

    Returns:
        A `CompressionReport` with each layer's rank and error, and the model's size. An m × n
        weight of rank r has become an m × r and an r × n factor.

    Warns:
        CompressionWarning: if the target is missed, most of the model is out of reach, a layer's
            error is ruinous, or calibration or the refit could not do all of its work.

    Example:
        >>> model = nn.Sequential(nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 100))
        >>> batches = torch.randn(8, 64, 100).unbind()
        >>> round(compress(model, ratio=0.5, calibration=batches).ratio, 2)
        0.5
    """
    model, target = unwrapped(model), Target(rank, ratio, energy, multiple_of)
    samples = Calibration(calibration, refit, batch_first)
    if not isinstance(pivot, bool):
        raise TypeError(f"pivot must be True or False, got {pivot!r}")

    total = _count(model.parameters())
    locations, reports, unselected = _survey(model, include, exclude)
    candidates = {name: _candidate(location, pivot) for name, location in locations.items()}
    work = Factorizer(candidates, target, max_memory, calibrated=calibration is not None)
    safe = sum(size.parameters() for size in work.sizes.values())
    with torch.inference_mode(False), work.store as store, Swaps(store) as swaps:
        refitting = samples.run(model, locations, work, fitted=model, probed=ratio is not None)
        for name, factors in work.factors(reports):
            swaps.install(locations[name], factors)
            del factors  # Or they would stay in memory while the next are formed.
        _warn_of_guessed_stacks(locations, reports, include)
        report = summarize(list(reports.values()), total, safe, unselected)
        if refitting is not None:
            factored = [location for location in locations.values() if location.is_factored]
            errors = refitting.run(factored, work.plan.limit - store.held)
            report = dataclasses.replace(report, refit_errors=errors)
        warn_of_shortfalls(report, ratio, safe)
    return report


def _survey(
    model: nn.Module, include: Patterns, exclude: Patterns
) -> tuple[dict[str, WeightLocation], dict[str, LayerReport], list[LayerReport]]:
    """The weights that can be factored, a report on each selected one, and one on each other."""
    locations = {location.names[0]: location for location in find_weights(model)}
    reports = {
        name: _untouched(name, location.shape, location.parameters)
        for name, location in locations.items()
    }
    counted = {parameter for location in locations.values() for parameter in location.parameters}
    large = LARGE_SHARE * _count(model.parameters())
    reason = "not the weight of a linear, convolution, embedding, attention or expert layer"
    for name, parameter in model.named_parameters():
        if parameter not in counted and _count([parameter]) >= max(large, 1):
            reports[name] = _untouched(name, tuple(parameter.shape), [parameter], reason)
    for name, module in model.named_modules():
        if "quantized" in type(module).__module__ and callable(getattr(module, "weight", None)):
            reason = "it is quantized; compress the model before quantizing it"
            reports[name] = _untouched(name, (), [], reason)
    names = [locations[name].names if name in locations else [name] for name in reports]
    chosen = {name: reports.pop(name) for name in choose(names, include, exclude)}
    if not any(name in locations or not chosen[name].shape for name in chosen):
        raise ValueError("no linear, convolution or embedding layer is selected")
    reasons = obstacles(model, [locations[name] for name in chosen if name in locations])
    for location, obstacle in reasons.items():
        obstacle, name = obstacle or unfit_values(location.matrices()), location.names[0]
        if location.is_stack and location.shape[0] == 1 and not is_known_stack(location, include):
            obstacle = obstacle or "not a stack of experts; to factor it, name it in include"
        chosen[name] = dataclasses.replace(chosen[name], skipped=obstacle)
    unselected = [dataclasses.replace(row, skipped="not selected") for row in reports.values()]
    return (
        {name: locations[name] for name in chosen if not chosen[name].skipped},
        chosen,
        unselected,
    )


def _untouched(
    name: str, shape: tuple[int, ...], parameters: Sequence[nn.Parameter], reason: str | None = None
) -> LayerReport:
    return LayerReport(name, shape, None, _count(parameters), _count(parameters), skipped=reason)


def _count(parameters: Iterable[nn.Parameter]) -> int:
    return sum(parameter.numel() for parameter in parameters if not nn.parameter.is_lazy(parameter))


def _candidate(location: WeightLocation, pivot: bool) -> Candidate:
    matrices = location.matrices()
    other = _count(location.parameters) - matrices.numel()
    size = Size(location.matrix_shape, other, pivot and location.can_pivot)
    return Candidate(
        location.matrices, size, matrices.dtype, matrices.device, location.pivots_columns
    )


def _warn_of_guessed_stacks(
    locations: dict[str, WeightLocation], reports: dict[str, LayerReport], include: Patterns
) -> None:
    """A parameter that calibration saw in a product is a weight, whatever it is called."""
    guessed = [
        name
        for name, location in locations.items()
        if reports[name].rank and not reports[name].calibrated
        if location.is_stack and not is_known_stack(location, include)
    ]
    if guessed:
        warn(
            f"only names suggest that {some(guessed)} holds a matrix for each expert, and it was "
            "factored as such; name it in include if that is right, and in exclude if it is not"
        )
