"""The settings of peft's `LoraConfig`."""

import re
from pathlib import Path
from typing import Any

from .architecture import Architecture


def new_settings(
    architecture: Architecture, names: list[str], base: str | Path | None
) -> dict[str, Any]:
    """The settings, other than ranks, of an adapter for the layers `names` of the model `base`."""
    # peft also takes each listed name for the end of a longer one. A regex must match whole.
    ends = tuple(f".{name}" for name in names)
    is_ambiguous = any(module.endswith(ends) for module in set(architecture.modules) - set(names))
    return {
        "peft_type": "LORA",
        "base_model_name_or_path": _location(base),
        "target_modules": "|".join(map(re.escape, names)) if is_ambiguous else names,
        "fan_in_fan_out": any(architecture.kinds.get(name) == "transposed" for name in names),
        "inference_mode": True,
        **_class_settings(architecture.model_class),
    }


def _location(base: str | Path | None) -> str | None:
    """A hub name as it is, or a path that `from_pretrained` finds from any working directory."""
    if not base:
        return None
    path = Path(base)
    if path.is_file() and (path.parent / "config.json").is_file():
        path = path.parent
    return str(path.absolute()) if path.exists() else str(base)


def _class_settings(model_class: type | None) -> dict[str, Any]:
    """What tells `AutoPeftModel` which class to load."""
    if model_class is None:
        return {}
    name, module = model_class.__name__, model_class.__module__
    # peft cannot import a model folder's own code by name, but finds it through the task.
    if module.startswith("transformers_modules.") and name.endswith("ForCausalLM"):
        return {"task_type": "CAUSAL_LM"}
    # With a task type, only that task's `AutoPeftModelFor...` would load the adapter.
    return {"auto_mapping": {"base_model_class": name, "parent_library": module}}
