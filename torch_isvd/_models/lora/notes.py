"""What the user of an extracted adapter is told, beside the report's tables."""

import warnings

from .comparison import Comparison
from .contents import Format
from .factors import RankChoice
from .report import AdapterReport, LayerLoss
from .whole_tensors import WholeTensors


def loading_notes(
    comparison: Comparison, whole: WholeTensors, file_format: Format, component: str | None
) -> list[str]:
    notes, model_class = [], comparison.architecture.model_class
    has_loader = model_class is None or hasattr(model_class, "load_lora_adapter")
    is_text_encoder = (component or "").startswith("text_encoder")  # Its pipeline loads for it.
    if file_format == "diffusers" and not (has_loader or is_text_encoder):
        notes.append("This model has no load_lora_adapter. To load it with peft, omit --format.")
    elif file_format == "diffusers" and has_loader:
        notes.append(f"Pass prefix={component or None!r} to the model's load_lora_adapter.")
    elif file_format == "kohya" and component != "unet":
        notes.append("diffusers may refuse these keys; for it, write --format diffusers.")
    if whole.tensors:
        readers = "a pipeline's load_lora_weights"
        readers = readers if file_format == "diffusers" else "a runtime other than peft"
        notes.append(f"Tensors stored whole may be refused by {readers}; see --factors-only.")
    if whole.overwritten:
        notes.append(
            f"Loading writes {len(whole.overwritten)} tensors, such as {whole.overwritten[0]}, "
            "over the base model's own. Disabling or unloading the adapter does not undo that."
        )
    in_both = (name for name in whole.tensors if name in comparison.base.outline)
    if name := next(filter(comparison.mismatch, in_both), None):
        notes.append(
            f"{name} {comparison.mismatch(name)}. Give the base model that size before loading "
            "the adapter, with resize_token_embeddings or num_labels."
        )
    return notes


def rounding_note(layers: list[LayerLoss], target: RankChoice) -> str | None:
    """Say so if rounding is most of a change, or more of it than `energy` allows to be dropped."""
    limit = min(0.5, 1 - (target.energy or 0))
    if not (noisy := [layer for layer in layers if layer.rounding > limit]):
        return None
    worst = max(noisy, key=lambda layer: layer.rounding)
    amount = "mostly" if worst.rounding > 0.5 else "partly"
    advice = "Use --rank or a lower --energy" if target.energy else "Ignore that much of the loss"
    return (
        f"In {len(noisy)} layers the change is {amount} rounding to bfloat16 or float16 (about "
        f"{worst.rounding:.0%} of its energy in {worst.name}), which is noise of full rank. "
        f"{advice}, or save the tuned model in float32."
    )


def warn_of_losses(comparison: Comparison, report: AdapterReport) -> None:
    if report.left_out:
        warnings.warn(
            f"the adapter leaves out {len(report.left_out)} changed tensors, such as "
            f"{report.left_out[0].name}, so it will not reproduce the tuned model exactly",
            stacklevel=3,
        )
    held = {f"{layer.name}.weight" for layer in report.layers}
    if tie := next((names for names in comparison.tied.items() if held.intersection(names)), None):
        warnings.warn(
            f"{tie[0]} is tied to {tie[1]}, and the adapter changes each on its own. "
            "Untie them before merging the adapter, or both would get both changes",
            stacklevel=3,
        )
    if comparison.is_guessed:
        warnings.warn(
            "without a config.json that transformers or diffusers can read, each layer's kind is "
            "told from its name and shape; check the report, and correct it with --linear, "
            "--transposed or --embedding",
            stacklevel=3,
        )
