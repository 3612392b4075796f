"""Compressing a model in place."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from .._support.checks import check_count
from .calibration.batches import Batch, Batches, check_iterable
from .calibration.gather import calibrate
from .calibration.variants import with_variants
from .factorize.budget import Size, Target
from .factorize.factorizer import Candidate, Factorizer, unfit_values
from .refit.fit import DEFAULT_PASSES, Refit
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
from .weights.selection import Patterns, choose, obstacles
from .weights.swapping import Swaps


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

    Warns:
        CompressionWarning: if the target is missed, most of the model is out of reach, a layer's
            error is ruinous, or calibration or the refit could not do all of its work.

    Example:
        >>> model = nn.Sequential(nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 100))
        >>> round(compress(model, ratio=0.5).ratio, 2)
        0.5
    """
    model, target = unwrapped(model), Target(rank, ratio, energy, multiple_of)
    passes = DEFAULT_PASSES * refit if isinstance(refit, bool) else check_count("refit", refit)
    if not isinstance(pivot, bool):
        raise TypeError(f"pivot must be True or False, got {pivot!r}")
    if calibration is not None:
        check_iterable(calibration)
    elif passes:
        raise ValueError("refit fits the model to its own outputs, so it needs calibration")

    total = _count(model.parameters())
    locations, reports, unselected = _survey(model, include, exclude)
    candidates = {name: _candidate(location, pivot) for name, location in locations.items()}
    work = Factorizer(candidates, target, max_memory, calibrated=calibration is not None)
    safe = sum(size.parameters() for size in work.sizes.values())
    with torch.inference_mode(False), work.store as store, Swaps(store) as swaps:
        refitting = None
        if calibration is not None:
            is_reread = passes or len(work.plan.rounds) > 1
            batches = Batches(model, calibration, store if is_reread else None)
            if passes:
                refitting = Refit.prepare(model, list(locations.values()), batches, passes, store)
            # A refit hardly finds directions that truncation dropped, so both see varied text.
            samples = partial(with_variants, model, batches) if refitting else batches.__iter__
            _calibrate(model, locations, samples, work, probed=ratio is not None)
        for name, factors in work.factors(reports):
            swaps.install(locations[name], factors)
            del factors  # Or they would stay in memory while the next are formed.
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
    """The locations to work on, a report on all that is selected, and one on the rest."""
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


def _calibrate(
    model: nn.Module,
    locations: dict[str, WeightLocation],
    samples: Callable[[], Iterable[Batch]],
    work: Factorizer,
    *,
    probed: bool,
) -> None:
    unreached, failure = [], None
    for names in work.plan.rounds:
        moments, problem = calibrate(
            model, [locations[name] for name in names], samples(), probed=probed
        )
        unreached += [name for name in names if name not in moments]
        failure = failure or problem
        work.add_moments(moments)
    if failure:
        warn(
            "the ranks follow each layer's own error and not its cost to the model, which costs "
            f"quality, because the model could not be differentiated: {failure}"
        )
    if unreached:
        warn(
            f"calibration did not reach a product with the weights of {some(unreached)}, so they "
            "were truncated without data; add samples that use them, or exclude them"
        )
