"""The settings of peft's `LoraConfig`, which a peft folder and a diffusers file both store."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from .architecture import EXPERT_KINDS, Architecture

Settings = dict[str, Any]

# With any of these settings, a layer's change is not the plain product of its two factors.
_OTHER_METHODS = ("use_qalora", "use_bdlora", "arrow_config", "kasa_config", "monteclora_config")
# These initialisations leave the base weights alone. Others (PiSSA, OLoRA, LoftQ, ...) do not.
_PLAIN_STARTS = ("true", "false", "gaussian", "eva", "orthogonal", "mica", "nora")
_DEFAULT_RANK_AND_ALPHA = 8  # As in `LoraConfig`.


def new_settings(architecture: Architecture, names: list[str], base: str | Path | None) -> Settings:
    """The settings, other than ranks, of an adapter for the layers `names` of the model `base`."""
    stacked = [name for name in names if architecture.kinds.get(name) in EXPERT_KINDS]
    modules = [name for name in names if name not in stacked]
    # peft also takes each listed name for the end of a longer one. A regex must match whole.
    ends = tuple(f".{name}" for name in modules)
    is_ambiguous = any(other.endswith(ends) for other in set(architecture.modules) - set(modules))
    return {
        "peft_type": "LORA",
        "base_model_name_or_path": _location(base),
        "target_modules": "|".join(map(re.escape, modules)) if is_ambiguous else modules,
        **({"target_parameters": stacked} if stacked else {}),
        "fan_in_fan_out": any(architecture.kinds.get(name) == "transposed" for name in names),
        "inference_mode": True,
        **_class_settings(architecture.model_class),
    }


def with_ranks(settings: Settings, ranks: dict[str, int]) -> Settings:
    """`settings` for layers of these ranks, whose factors need no scaling."""
    largest = max(ranks.values())
    namesakes = defaultdict(list)
    for name in ranks:
        namesakes[name.rpartition(".")[2]].append(name)
    lower = {
        _pattern(name, [x for x in namesakes[name.rpartition(".")[2]] if ranks[x] != rank]): rank
        for name, rank in ranks.items()
        if rank < largest
    }
    # Alpha equals the rank everywhere, so the scaling is 1 even for servers that ignore patterns.
    sizes = {"r": largest, "lora_alpha": largest, "rank_pattern": lower, "alpha_pattern": lower}
    if settings.get("target_parameters"):
        # Given a short name such as `up_proj`, peft would double the rank of the stacked experts.
        sizes["target_modules"] = [name for name in ranks if _is_target_module(settings, name)]
    return settings | sizes | {"use_rslora": False, "init_lora_weights": True}


def check_method(source: Path, settings: Settings) -> None:
    """Raise unless the adapter adds plain products to an unchanged base model."""
    if settings.get("peft_type") != "LORA":
        raise ValueError(f"{source} is an adapter of type {settings.get('peft_type')}, not LORA")
    if method := next((name for name in _OTHER_METHODS if settings.get(name)), None):
        raise ValueError(f"{source} uses {method}, so its changes are not products of two factors")
    start = settings.get("init_lora_weights", True)
    if str(start).lower() not in _PLAIN_STARTS:
        raise ValueError(
            f"{source} was initialised by {start}, which changes the base model; convert it to "
            "plain LoRA first, with path_initial_model_for_weight_conversion in save_pretrained"
        )


def read_scalings(
    source: Path, settings: Settings, rows: dict[str, int]
) -> dict[str, tuple[float, int]]:
    """Each layer's scaling and its number of stacked experts, given how many rows each A has."""
    try:
        parameters = _parameter_sizes(settings, rows)
        sizes = {name: parameters.get(name) or _rank_and_alpha(settings, name) for name in rows}
    except (re.error, AttributeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{source} has a bad rank, alpha or pattern: {error}") from None
    scalings = {}
    for name, (rank, alpha) in sizes.items():
        experts = max(rows[name] // rank, 1) if name in parameters else 1
        if rows[name] != experts * rank:
            raise ValueError(
                f"the factors of {name} in {source} have rank {rows[name]}, "
                f"and do not fit the rank {rank} in its settings"
            )
        scalings[name] = alpha / (math.sqrt(rank) if settings.get("use_rslora") else rank), experts
    return scalings


def _matches(pattern: str, name: str) -> bool:
    """As peft matches a key of `rank_pattern`: against the end of a name."""
    return bool(re.match(rf"(.*\.)?({pattern})$", name))


def _pattern(name: str, others: list[str]) -> str:
    """A key of `rank_pattern` that matches `name` and none of `others`.

    It has as few parts of the name as it can. When transformers has renamed a model's layers, peft
    renames an adapter's tensors to match, but not its patterns.
    """
    parts = [re.escape(part) for part in name.split(".")]
    needed = {i for i, part in enumerate(parts) if part.isdigit()} | {len(parts) - 1}
    choices = [needed, *(needed | {i} for i in range(len(parts)))]
    with_gaps = [r"\.(.*\.)?".join(parts[i] for i in sorted(choice)) for choice in choices]
    endings = [r"\.".join(parts[i:]) for i in reversed(range(len(parts)))]
    fitting = (x for x in with_gaps + endings if not any(_matches(x, other) for other in others))
    return next(fitting, f"^{endings[-1]}")


def _rank_and_alpha(settings: Settings, name: str) -> tuple[int, float]:
    """As peft finds them: from the first pattern that matches `name`, or else the default."""

    def setting(patterns: str, default: str) -> Any:
        given = (settings.get(patterns) or {}).items()
        matching = (value for key, value in given if _matches(key, name))
        return next(matching, settings.get(default, _DEFAULT_RANK_AND_ALPHA))

    rank, alpha = int(setting("rank_pattern", "r")), float(setting("alpha_pattern", "lora_alpha"))
    if rank < 1 or not math.isfinite(alpha):
        raise ValueError(f"{name} has rank {rank} and alpha {alpha}")
    return rank, alpha


def _is_target_module(settings: Settings, name: str) -> bool:
    targets = settings.get("target_modules") or []
    if isinstance(targets, str):
        return bool(re.fullmatch(targets, name))
    return any(f".{name}".endswith(f".{target}") for target in targets)


def _parameter_sizes(settings: Settings, rows: dict[str, int]) -> dict[str, tuple[int, float]]:
    """The rank and alpha of the factors that belong to `target_parameters`, as experts' do.

    peft wraps a module once for each such parameter, so its factors are stored under `module`,
    `module.base_layer` and so on. The file does not say which parameter each belongs to.
    """
    targets = [target.rpartition(".") for target in settings.get("target_parameters") or ()]
    wrappers = defaultdict(list)
    for name in sorted(rows, key=rows.__getitem__):
        if targets and not _is_target_module(settings, name):
            wrappers[name.replace(".base_layer", "")].append(name)
    result: dict[str, tuple[int, float]] = {}
    for module, names in wrappers.items():
        own = {last for path, _, last in targets if f".{module}".endswith(f".{path}")}
        own = own or {last for path, _, last in targets if not path}
        sizes = sorted(_rank_and_alpha(settings, f"{module}.{last}") for last in own)
        if len(set(sizes)) == 1:
            result |= dict.fromkeys(names, sizes[0])
        elif len(dict(sizes)) == len(sizes) == len(names):  # More rows go with a higher rank.
            result |= dict(zip(names, sizes, strict=True))
        else:
            raise ValueError(f"the factors of {module} cannot be matched with target_parameters")
    return result


def _location(base: str | Path | None) -> str | None:
    """A hub name as it is, or a path that `from_pretrained` finds from any working directory."""
    if not base:
        return None
    path = Path(base)
    if path.is_file() and (path.parent / "config.json").is_file():
        path = path.parent
    return str(path.absolute()) if path.exists() else str(base)


def _class_settings(model_class: type | None) -> Settings:
    """What tells `AutoPeftModel` which class to load."""
    if model_class is None:
        return {}
    name, module = model_class.__name__, model_class.__module__
    # peft cannot import a model folder's own code by name, but finds it through the task.
    if module.startswith("transformers_modules.") and name.endswith("ForCausalLM"):
        return {"task_type": "CAUSAL_LM"}
    # With a task type, only that task's `AutoPeftModelFor...` would load the adapter.
    return {"auto_mapping": {"base_model_class": name, "parent_library": module}}
