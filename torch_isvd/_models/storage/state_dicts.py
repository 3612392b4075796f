"""Compressing a bare state dict, for which there is no model."""

import functools
from collections import Counter
from collections.abc import Iterable

import torch
from torch import Tensor

from ..factorize.budget import Size, Target
from ..factorize.factorizer import Candidate, Factorizer, unfit_values
from ..report import LARGE_SHARE, CompressionReport, LayerReport, summarize, warn_of_shortfalls
from ..weights.selection import TIED, memory_key, unfit_dtype
from .file_format import Contents

_NO_LAYER = "only its model can say what it is; give a model folder"


def compress_state(
    state: dict[str, Tensor],
    keys: Iterable[str],
    target: Target,
    *,
    max_memory: int | None,
    device: torch.device,
) -> tuple[Contents, CompressionReport]:
    """Factor the weights under `keys`, each taken as its first dimension by the rest."""
    owners = Counter(map(memory_key, state.values()))
    total = sum({memory_key(tensor): tensor.numel() for tensor in state.values()}.values())
    candidates, reports = {}, {}
    for key in keys:
        weight, matrices = state[key], state[key].flatten(1)[None]
        bias = state.get(key.removesuffix("weight") + "bias", weight[:0]).numel()
        reason = TIED if owners[memory_key(weight)] > 1 else unfit_values(matrices)
        reports[key] = _row(key, weight, bias, reason)
        if reason is None:
            size = Size(tuple(matrices.shape), bias)
            fetch = functools.partial(matrices.to, device)
            candidates[key] = Candidate(fetch, size, weight.dtype, device)
    unselected = []
    for key, tensor in state.items():
        if key not in reports and tensor.ndim >= 2 and tensor.numel() >= LARGE_SHARE * total:
            reason = unfit_dtype(tensor) or (None if key.endswith("weight") else _NO_LAYER)
            if reason is None:
                unselected.append(_row(key, tensor, 0, "not selected"))
            else:
                reports[key] = _row(key, tensor, 0, reason)
    contents = Contents(dict(state))
    work = Factorizer(candidates, target, max_memory, calibrated=False)
    with work.store:
        for key, factors in work.factors(reports):
            weight = contents.tensors.pop(key)
            contents.factored[key] = factors.map(functools.partial(_like, weight)), weight.shape
    safe = sum(size.parameters() for size in work.sizes.values())
    report = summarize(list(reports.values()), total, safe, unselected)
    warn_of_shortfalls(report, target.ratio, safe)
    return contents, report


def _like(weight: Tensor, factor: Tensor) -> Tensor:
    return factor.to(weight)


def _row(key: str, weight: Tensor, bias: int, reason: str | None) -> LayerReport:
    name, count = key.removesuffix(".weight"), weight.numel() + bias
    return LayerReport(name, tuple(weight.shape), None, count, count, skipped=reason)
