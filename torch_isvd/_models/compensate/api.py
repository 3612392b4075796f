"""`compensate`: each layer's error is factored as `compress` would factor its weight."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._support.precision import working_dtype
from ..factorize.budget import Size, Target
from ..factorize.factorizer import Candidate, Factorizer
from ..layers.factors import Factors
from ..lora.adapters import check_folder, write_adapter
from ..report import some, warn
from ..weights import offloading
from ..weights.locations import WeightLocation, unwrapped
from ..weights.selection import Patterns
from ..workflow import Calibration
from .attached import Pair, attached
from .differences import find_differences
from .report import CompensationReport

_RATIO_SLACK = 0.05  # Relative, since an adapter's ratio is itself only a few per cent.
_MIXED_RANKS = (
    "The layers have different ranks. llama.cpp, and any other runtime that takes one alpha for "
    "all layers, scales them wrongly; pad=True (--pad) gives them one rank."
)


def compensate(
    model: nn.Module,
    original: nn.Module,
    path: str | os.PathLike[str],
    *,
    rank: int | None = None,
    ratio: float | None = None,
    energy: float | None = None,
    calibration: Iterable[Any] | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    refit: bool | int = False,
    pad: bool = False,
    multiple_of: int = 1,
    max_memory: int | None = None,
    batch_first: bool | None = None,
) -> CompensationReport:
    """Write a peft LoRA adapter that brings a quantized or pruned model back towards its original.

    Neither model is changed. Load the result with `peft.PeftModel.from_pretrained(model, path)`,
    and do not merge it, since a merged weight is quantized again.

    Args:
        model: a copy of `original` with weights that torchao or bitsandbytes has quantized, or that
            are rounded or pruned in place.
        original: the model to come close to.
        path: the folder to write.
        rank: the rank of every layer. Give exactly one of `rank`, `ratio` and `energy`.
        ratio: the adapter's parameters over those of the selected weights that differ, shared out
            by what each layer's error costs the model.
        energy: the share of each layer's squared error to remove.
        calibration: model inputs, as for `compress`. Without them the adapter is the truncated SVD
            of each weight's error, which gains far less.
        include: glob patterns on module names; by default every layer that differs.
        exclude: patterns to leave out.
        refit: `True` or a number of passes, to then fit the adapter to the original's outputs on
            `calibration`. It is kept only if it helps on batches that it held out.
        pad: whether zeros fill all layers up to the largest rank, for runtimes that need one rank.
            `rank` implies it.
        multiple_of: every rank is a multiple of this.
        max_memory: bytes of working memory beside the two models, the adapter and one batch's
            activations; by default half of what is free.
        batch_first: as for `compress`.

    Returns:
        A `CompensationReport`. For a layer with n inputs, m outputs and rank r, the folder holds an
        r × n `lora_A` and an m × r `lora_B`, in at least single precision.

    Warns:
        CompressionWarning: if the adapter leaves out a difference, the ratio is missed, or
            calibration or the refit could not do all of its work.

    Example:
        >>> import copy, tempfile
        >>> original = nn.Sequential(nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 100))
        >>> rounded = copy.deepcopy(original)
        >>> for layer in rounded[::2]:
        ...     layer.weight.data = layer.weight.data.mul(30).round().div(30)
        >>> batches = torch.randn(8, 64, 100).unbind()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     compensate(rounded, original, folder, rank=8, calibration=batches).parameters
        4800
    """
    model, original, folder = unwrapped(model), unwrapped(original), Path(path)
    target = Target(rank, ratio, energy, multiple_of)
    samples = Calibration(calibration, refit, batch_first)
    if not isinstance(pad, bool):
        raise TypeError(f"pad must be True or False, got {pad!r}")
    check_folder(folder)
    if samples.passes and _devices(model) != _devices(original):
        raise ValueError("refit runs both models on the same batches; put them on the same device")

    locations, reports = find_differences(model, original, include, exclude)
    candidates = {name: _candidate(location) for name, location in locations.items()}
    work = Factorizer(candidates, target, max_memory, calibrated=calibration is not None)
    with torch.inference_mode(False), work.store as store:
        with _noting_calls(locations) as called:
            # Gradients also improve a fixed rank's directions; `energy` is of the plain outputs.
            refitting = samples.run(original, locations, work, fitted=model, probed=energy is None)
        pairs = {name: _pair(locations[name], factors) for name, factors in work.factors(reports)}
        if not pairs:
            raise ValueError(f"ratio={ratio} is too small for any layer to get a rank")
        errors = None
        if refitting is not None:
            with attached(model, pairs) as branches:
                errors = refitting.run(branches, work.plan.limit - store.held)

    parameters = sum(B.numel() + A.numel() for B, A in pairs.values())
    share = parameters / sum(size.parameters() for size in work.sizes.values())
    pad = pad or rank is not None
    notes = [_MIXED_RANKS] if not pad and len({len(A) for _, A in pairs.values()}) > 1 else []
    report = CompensationReport(tuple(reports.values()), parameters, share, errors, tuple(notes))
    _warn_of_shortfalls(report, ratio, called)
    write_adapter(folder, pairs, model, pad=pad)
    return report


def _devices(model: nn.Module) -> set[torch.device]:
    return {x.device for x in model.parameters() if not x.is_meta}


def _candidate(location: WeightLocation) -> Candidate:
    weight = location.module.weight
    size = Size(location.matrix_shape, 0, is_adapter=True)
    device = offloading.device_of(location.module, weight)
    return Candidate(location.matrices, size, working_dtype(weight.dtype), device)


def _pair(location: WeightLocation, factors: Factors) -> Pair:
    left, right = (factor[0] for factor in factors.pair())
    B, A = (right.T, left.T) if location.transposed else (left, right)
    return B.contiguous(), A.contiguous()


@contextlib.contextmanager
def _noting_calls(locations: Mapping[str, WeightLocation]) -> Iterator[set[str]]:
    """The names of the layers that are called inside the block."""
    called: set[str] = set()
    with contextlib.ExitStack() as stack:
        for name, location in locations.items():
            hook = location.module.register_forward_pre_hook(lambda *_, x=name: called.add(x))
            stack.enter_context(hook)
        yield called


def _warn_of_shortfalls(report: CompensationReport, ratio: float | None, called: set[str]) -> None:
    if ratio is not None and abs(report.ratio / ratio - 1) > _RATIO_SLACK:
        warn(
            f"ratio={ratio} was missed: the adapter has {report.ratio:.4f}, because the steps "
            "between ranks are too coarse for these layers"
        )
    if bypassed := [x.name for x in report.layers if x.calibrated and x.name not in called]:
        warn(
            f"the model uses the weights of {some(bypassed)} without calling those layers, so an "
            "adapter has no effect there; exclude them"
        )
