"""The difference of two checkpoints as an adapter, one weight at a time."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from ..._files.model_folders import is_transformers_folder
from ..._support.progress import progress
from ..weights.selection import Patterns, choose
from .adapters import files_beside, folder_writer, is_tokenizer_file
from .architecture import EXPERT_KINDS, Kind
from .comparison import Comparison, are_equal, is_plain_float, relative_change, rounding_share
from .contents import Format, new_adapter
from .factors import LoraPair, RankChoice
from .notes import loading_notes, rounding_note, warn_of_losses
from .report import AdapterReport, LayerLoss, OtherChange
from .settings import new_settings
from .single_file import file_writer
from .whole_tensors import collect, task_head, wrapper_names


@dataclass(frozen=True)
class Output:
    """Where the adapter goes, and in what form."""

    path: Path
    file_format: Format
    component: str | None
    """The model's name in a diffusion pipeline. `None` takes it from the model's class."""
    pad: bool
    factors_only: bool


def extract_lora(
    base: Path,
    tuned: Path,
    output: Output,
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
    comparison = Comparison(base, tuned, trust_remote_code=trust_remote_code)
    selected = set(choose(([n, n.rpartition(".")[0]] for n in comparison.names), include, exclude))
    _refuse_mismatches(comparison, selected)
    architecture = comparison.architecture
    matrices = [
        [n] for n, x in architecture.kinds.items() if x not in ("convolution", *EXPERT_KINDS)
    ]
    for kind, patterns in stated_kinds.items():
        if patterns:
            architecture.kinds.update(dict.fromkeys(choose(matrices, patterns, None), kind))
    output = replace(output, component=_component(comparison, output))

    if output.file_format == "peft":
        folder = comparison.folders[1]  # Beside a bare checkpoint, the files may be anything.
        beside = files_beside(folder) if is_transformers_folder(folder) else []
        tokenizer = list(filter(is_tokenizer_file, beside))
        writer = folder_writer(output.path, base, tuned, *comparison.files, copies=tokenizer)
    else:
        writer = file_writer(output.path, base, tuned, *comparison.files)
    with writer as write:
        layers, report = _sort_changes(comparison, selected, output, target)
        layers = layers or _placeholder(comparison, report)
        if not layers:
            raise ValueError(_nothing_to_extract(base, tuned, report))
        wrappers = wrapper_names(architecture, list(layers))
        whole = collect(comparison, [x.name for x in report.stored_whole], list(wrappers.values()))
        adapter = new_adapter(
            {wrappers[name]: pair for name, pair in layers.items()},
            new_settings(architecture, list(layers), base) | whole.settings(),
            whole.tensors,
            output.file_format,
            output.component or "",
        )
        report.notes.extend(adapter.settle_ranks(pad=output.pad))
        write(adapter)
    report.notes.extend(loading_notes(comparison, whole, output.file_format, output.component))
    if rounding := rounding_note(report.layers, target):
        report.notes.append(rounding)
    warn_of_losses(comparison, report)
    return report


def _refuse_mismatches(comparison: Comparison, selected: set[str]) -> None:
    problems = [
        f"{name} {why}"
        for name in comparison.names
        if name in selected
        and (why := comparison.mismatch(name))
        and not comparison.is_head_or_vocabulary(name)
    ]
    if problems:
        more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise ValueError(
            f"the checkpoints do not match: {'; '.join(problems[:3])}{more}. "
            "If they are of one model all the same, leave these out with --exclude"
        )


def _component(comparison: Comparison, output: Output) -> str | None:
    """What a single file's keys start with, so that a pipeline knows which model they are for."""
    if output.file_format == "peft":
        if output.component is not None:
            raise ValueError("--prefix is for --format diffusers or kohya")
        return None
    component, model_class = output.component, comparison.architecture.model_class
    if component is None and model_class and model_class.__module__.startswith("diffusers."):
        package = model_class.__module__.split(".")[2]  # As in `diffusers.models.unets`.
        component = {"unets": "unet", "transformers": "transformer"}.get(package)
    if output.file_format == "kohya" and not component:
        raise ValueError("kohya's keys name the model that they are for; pass, say, --prefix unet")
    return component


def _sort_changes(
    comparison: Comparison, selected: set[str], output: Output, target: RankChoice
) -> tuple[dict[str, LoraPair], AdapterReport]:
    """Factor each change that can be, and list the others as stored whole or as left out."""
    layers, report, kinds = {}, AdapterReport([]), comparison.architecture.kinds
    stores_whole = not output.factors_only and output.file_format != "kohya"
    for name in progress(comparison.names, "extracting"):
        is_unused = name not in comparison.tuned.outline and name not in comparison.in_model
        if is_unused and name in selected and not comparison.is_guessed:
            continue  # The old head, which the tuned model does not have.
        is_head = stores_whole and name in selected and task_head(comparison.architecture, name)
        obstacle = _obstacle(comparison, name) if name in selected else "not selected"
        size = None
        if not (reason := comparison.mismatch(name)):
            base, tuned = comparison.base[name], comparison.tuned[name]
            if are_equal(base, tuned) and (obstacle or not is_head):
                continue
            layer = name if name in kinds else name.removesuffix(".weight")
            reason = (
                "the task's head" if is_head else _why_no_factors(tuned, kinds.get(layer), output)
            )
            if not (obstacle or reason):
                layers[layer], loss = _factor(layer, base, tuned, kinds[layer], target)
                report.layers.append(loss)
                continue
            size = relative_change(base, tuned)
        changes = report.stored_whole if stores_whole and not obstacle else report.left_out
        changes.append(OtherChange(name, str(obstacle or reason), size))
    return layers, report


def _obstacle(comparison: Comparison, name: str) -> str | None:
    """Why no adapter can hold a change to this tensor, or `None`."""
    if name not in comparison.tuned.outline:
        return comparison.mismatch(name)
    if name not in comparison.in_model:
        return "not part of the model that config.json describes"
    # The scales of a quantized weight must not change without it.
    module = name.rpartition(".")[0]
    for side in (comparison.base, comparison.tuned):
        for key in (name, f"{module}.weight", f"{module}.qweight"):
            tensor = side.outline.get(key)
            if tensor is not None and tensor.ndim > 1 and not is_plain_float(tensor):
                return "quantised or complex"
    return None


def _why_no_factors(tensor: Tensor, kind: Kind | None, output: Output) -> str | None:
    if tensor.ndim < 2:
        return "not a matrix (a bias, a norm or the like)"
    if kind is None:
        return "not in a plain linear, convolution or embedding layer"
    if output.file_format == "kohya" and kind in ("embedding", *EXPERT_KINDS):
        return "kohya's format has no embeddings or stacked experts"
    return None


def _factor(
    layer: str, base: Tensor, tuned: Tensor, kind: Kind, target: RankChoice
) -> tuple[LoraPair, LayerLoss]:
    dtype = torch.float64 if torch.float64 in (base.dtype, tuned.dtype) else torch.float32
    change = tuned.to(target.device, dtype, copy=True).sub_(base.to(target.device))
    if not change.isfinite().all():
        name = layer if kind in EXPERT_KINDS else f"{layer}.weight"
        raise ValueError(f"{name} has NaN or inf in one of the checkpoints")
    rounding = rounding_share(tuned, change)
    if kind in ("transposed", "transposed experts", "embedding"):
        change = change.mT
    first_input = 2 if kind in EXPERT_KINDS else 1
    pair, lost = target.factor(
        change.flatten(first_input), change.shape[first_input:], is_embedding=kind == "embedding"
    )
    return pair, LayerLoss(layer, kind, pair.rank, lost, rounding)


def _placeholder(comparison: Comparison, report: AdapterReport) -> dict[str, LoraPair]:
    """Zero factors for one layer if all changes are stored whole. peft needs some factors."""
    whole = {change.name for change in report.stored_whole}
    for layer, kind in comparison.architecture.kinds.items() if whole else ():
        name = f"{layer}.weight"
        if kind in ("linear", "transposed") and name not in whole and not comparison.mismatch(name):
            shape = comparison.tuned.outline[name].shape
            outputs, inputs = shape if kind == "linear" else shape[::-1]
            report.layers.append(LayerLoss(layer, kind, 1, 0.0))
            return {layer: LoraPair(torch.zeros(1, inputs), torch.zeros(outputs, 1))}
    return {}


def _nothing_to_extract(base: Path, tuned: Path, report: AdapterReport) -> str:
    if not (changes := report.left_out + report.stored_whole):
        return f"{base} and {tuned} have the same weights, so there is nothing to extract"
    return (
        f"factors can hold none of the {len(changes)} changes, "
        f"such as {changes[0].name}: {changes[0].reason}"
    )
