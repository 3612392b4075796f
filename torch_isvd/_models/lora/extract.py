"""The difference of two checkpoints as an adapter, one weight at a time."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ..._support.progress import progress
from ..weights.selection import Patterns, choose
from .adapters import Adapter, adapter_writer
from .architecture import Kind
from .factors import LoraPair, RankChoice
from .pairs import Pair
from .report import AdapterReport, LayerLoss, LeftOut
from .settings import new_settings


def extract_lora(
    base: Path,
    tuned: Path,
    output: Path,
    target: RankChoice,
    *,
    include: Patterns,
    exclude: Patterns,
    stated_kinds: dict[Kind, Patterns],
    trust_remote_code: bool,
) -> AdapterReport:
    """Write the adapter that takes `base` closest to `tuned`, layer by layer.

    `stated_kinds` has glob patterns of the layers of each kind, and overrides what is detected.
    """
    pair = Pair(base, tuned, trust_remote_code=trust_remote_code)
    selected = set(choose(([n, n.rpartition(".")[0]] for n in pair.names), include, exclude))
    _refuse_mismatches(pair, selected)
    kinds = dict(pair.architecture.kinds)
    matrices = [[name] for name, kind in kinds.items() if kind != "convolution"]
    for kind, patterns in stated_kinds.items():
        kinds |= dict.fromkeys(choose(matrices, patterns, None) if patterns else (), kind)

    layers: dict[str, LoraPair] = {}
    report = AdapterReport([], [])
    with adapter_writer(output, base, tuned, *pair.files) as write:
        for name in progress(pair.names, "extracting"):
            layer = name.removesuffix(".weight")
            if reason := pair.mismatch(name):
                report.left_out.append(LeftOut(name, reason, None))
            elif not _are_equal(*(tensors := pair.read(name))):
                reason = _obstacle(name, tensors, kinds) if name in selected else "not selected"
                if reason:
                    report.left_out.append(LeftOut(name, reason, _relative_change(*tensors)))
                else:
                    layers[layer], lost = _factor(name, *tensors, kinds[layer], target)
                    report.layers.append(LayerLoss(layer, kinds[layer], layers[layer].rank, lost))
        if not layers:
            raise ValueError(_nothing_to_extract(base, tuned, report.left_out))
        architecture = replace(pair.architecture, kinds=kinds)
        write(Adapter(layers, new_settings(architecture, list(layers), base)))
    _warn(pair, report)
    return report


def _refuse_mismatches(pair: Pair, selected: set[str]) -> None:
    problems = [f"{n} {why}" for n in pair.names if n in selected and (why := pair.mismatch(n))]
    if problems:
        more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise ValueError(
            f"the checkpoints do not match: {'; '.join(problems[:3])}{more}. "
            "If they are of one model all the same, leave these out with --exclude"
        )


def _is_plain_float(tensor: Tensor) -> bool:
    """Not quantised: integers and float8 mean nothing without their scales."""
    return tensor.is_floating_point() and tensor.itemsize > 1


def _are_equal(base: Tensor, tuned: Tensor) -> bool:
    """Whether `tuned` is `base`, perhaps saved in another precision."""
    if _is_plain_float(base) and _is_plain_float(tuned):
        base = base.to(tuned.dtype)
    # As bytes, so that NaN equals itself.
    return base.dtype == tuned.dtype and torch.equal(
        *(x.contiguous().view(-1).view(torch.uint8) for x in (base, tuned))
    )


def _obstacle(name: str, tensors: Sequence[Tensor], kinds: dict[str, Kind]) -> str | None:
    """Why an adapter cannot hold a change to this tensor, or `None`."""
    if tensors[0].ndim < 2:
        return "not a matrix (a bias, a norm or the like)"
    if not name.endswith(".weight") or name.removesuffix(".weight") not in kinds:
        return "not in a plain linear, convolution or embedding layer"
    return None if all(map(_is_plain_float, tensors)) else "quantised or complex"


def _relative_change(base: Tensor, tuned: Tensor) -> float | None:
    dtype = torch.complex64 if base.is_complex() or tuned.is_complex() else torch.float32
    base, tuned = base.to(dtype), tuned.to(dtype)
    change = (tuned - base).norm() / torch.maximum(base.norm(), tuned.norm())
    return float(change) if change.isfinite() else None


def _factor(
    name: str, base: Tensor, tuned: Tensor, kind: Kind, target: RankChoice
) -> tuple[LoraPair, float]:
    dtype = torch.float64 if torch.float64 in (base.dtype, tuned.dtype) else torch.float32
    change = tuned.to(target.device, dtype, copy=True).sub_(base.to(target.device))
    if not change.isfinite().all():
        raise ValueError(f"{name} has NaN or inf in one of the checkpoints")
    if kind in ("transposed", "embedding"):
        change = change.T
    return target.factor(change.flatten(1), change.shape[1:], is_embedding=kind == "embedding")


def _nothing_to_extract(base: Path, tuned: Path, left_out: list[LeftOut]) -> str:
    if not left_out:
        return f"{base} and {tuned} have the same weights, so there is nothing to extract"
    return (
        f"an adapter can hold none of the {len(left_out)} changes, "
        f"such as {left_out[0].name}: {left_out[0].reason}"
    )


def _warn(pair: Pair, report: AdapterReport) -> None:
    if report.left_out:
        warnings.warn(
            f"the adapter leaves out {len(report.left_out)} changed tensors, such as "
            f"{report.left_out[0].name}, so it will not reproduce the tuned model exactly",
            stacklevel=3,
        )
    held = {f"{layer.name}.weight" for layer in report.layers}
    if tie := next((names for names in pair.tied.items() if held.intersection(names)), None):
        warnings.warn(
            f"{tie[0]} is tied to {tie[1]}, and the adapter changes each on its own. "
            "Untie them before merging the adapter, or both would get both changes",
            stacklevel=3,
        )
    if pair.is_guessed:
        warnings.warn(
            "without a config.json, each layer's kind is told from its name and shape; check the "
            "report, and correct it with --linear, --transposed or --embedding",
            stacklevel=3,
        )
