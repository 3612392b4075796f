"""peft's adapter folder: `adapter_config.json` and `adapter_model.safetensors`."""

import contextlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from ..._files.checkpoints import read_json, read_state
from ..._support.atomic import atomic_path, refuse_overwrite
from .architecture import architecture_of
from .factors import LoraPair
from .settings import new_settings

_CONFIG = "adapter_config.json"
_WEIGHTS = "adapter_model.safetensors"
_OLD_WEIGHTS = "adapter_model.bin"
_PREFIX = "base_model.model."
# The ends of the two factors' names, by whether the layer is an embedding.
_ENDS = {False: ("lora_A.weight", "lora_B.weight"), True: ("lora_embedding_A", "lora_embedding_B")}
# With any of these settings, a layer's change is not the plain product of its two factors.
_OTHER_METHODS = (
    *("target_parameters", "use_qalora", "use_bdlora"),
    *("arrow_config", "kasa_config", "monteclora_config"),
)
# Other initialisations (PiSSA, OLoRA, LoftQ, ...) change the base weights, by the adapter's rank.
_PLAIN_STARTS = ("true", "false", "gaussian", "eva", "orthogonal")


@dataclass
class Adapter:
    """Each layer's factors by its name; the other tensors by their keys; and peft's settings."""

    layers: dict[str, LoraPair]
    settings: dict[str, Any]
    others: dict[str, Tensor] = field(default_factory=dict)


def write_adapter(
    folder: Path,
    factors: Mapping[str, tuple[Tensor, Tensor]],
    model: nn.Module,
    *,
    base: str | Path | None = None,
    pad: bool = False,
) -> None:
    """Write a peft LoRA adapter for `model`. If that fails, `folder` is left as it was.

    Args:
        folder: where to write. Call `check_folder` on it before long work.
        factors: `(B, A)` by module name, on any device. `B @ A` is the layer's change as outputs by
            inputs, however the layer stores its weight: B is `(outputs, rank)`, and A is
            `(rank, inputs)`. A convolution's inputs are its channels times its kernel, and an
            embedding's are its tokens. Both are stored in A's dtype. Rank 0 leaves a layer out.
        model: the model that the adapter is for. Only its class and its layers' types are read.
        base: the folder or hub name from which `AutoPeftModel` loads the model. The default is
            the place that `model` was loaded from.
        pad: whether zeros fill every layer up to the largest rank.
    """
    layers = {}
    for name, (B, A) in factors.items():
        if len(A):
            layer = model.get_submodule(name)
            if isinstance(layer, (nn.Conv1d, nn.Conv2d, nn.Conv3d)):
                A = A.reshape(len(A), -1, *layer.kernel_size)
                B = B.reshape(len(B), -1, *[1] * len(layer.kernel_size))
            layers[name] = LoraPair(
                A.detach().cpu(), B.detach().cpu(), isinstance(layer, nn.Embedding)
            )
    if not layers:
        raise ValueError("every layer has rank 0, so there is no adapter to write")
    if pad:
        largest = max(pair.rank for pair in layers.values())
        layers = {name: pair.padded(largest) for name, pair in layers.items()}
    base = base or getattr(model, "name_or_path", None)
    with adapter_writer(folder) as write:
        write(Adapter(layers, new_settings(architecture_of(model), list(layers), base)))


def check_folder(folder: Path, *inputs: Path) -> None:
    """Raise if an adapter cannot be written into `folder`, or would replace one of `inputs`."""
    refuse_overwrite(folder, *inputs)
    for name in (_CONFIG, _WEIGHTS):
        refuse_overwrite(folder / name, *inputs, *(source / name for source in inputs))
    if (folder / "config.json").exists() and not is_adapter(folder):
        raise ValueError(
            f"{folder} holds a model, which transformers would then always load with the adapter; "
            "choose another output"
        )
    is_new = not folder.exists()
    if not (folder.parent if is_new else folder).is_dir():
        problem = f"the folder {folder.parent} does not exist" if is_new else "it is not a folder"
        raise NotADirectoryError(f"cannot write into {folder}: {problem}")


def is_adapter(folder: Path) -> bool:
    return (folder / _CONFIG).is_file()


def read_adapter(folder: Path) -> Adapter:
    """The adapter in `folder`, with each layer's scaling folded into B, in float32 or wider."""
    if not is_adapter(folder):
        raise FileNotFoundError(f"{folder} is not a folder with peft's {_CONFIG} in it")
    settings = read_json(folder / _CONFIG)
    _check_method(folder, settings)
    is_old = not (folder / _WEIGHTS).exists() and (folder / _OLD_WEIGHTS).exists()
    tensors, layers = read_state(folder / (_OLD_WEIGHTS if is_old else _WEIGHTS)), {}
    pattern = "|".join(re.escape(end) for ends in _ENDS.values() for end in ends)
    found = (re.fullmatch(rf"(.+)\.({pattern})", key) for key in tensors)
    for stem, is_embedding in dict.fromkeys((x[1], x[2] in _ENDS[True]) for x in found if x):
        name = stem.removeprefix(_PREFIX)
        A, B = (tensors.pop(f"{stem}.{end}", None) for end in _ENDS[is_embedding])
        if A is None or B is None:
            raise ValueError(f"{folder} has only one of the two factors of {name}")
        rank, alpha = _rank_and_alpha(folder, settings, name)
        if min(A.ndim, B.ndim) < 2 or len(A) != rank or not _fit_together(A, B):
            raise ValueError(
                f"the factors of {name} in {folder} are {tuple(A.shape)} and {tuple(B.shape)}, "
                f"which do not fit the rank {rank} in its {_CONFIG}"
            )
        scale = alpha / (math.sqrt(rank) if settings.get("use_rslora") else rank)
        layers[name] = LoraPair(
            A, scale * B.to(torch.promote_types(B.dtype, torch.float32)), is_embedding
        )
        if (bias := f"{stem}.lora_B.bias") in tensors:
            tensors[bias] = scale * tensors[bias]
    if not layers:
        raise ValueError(f"{folder} has no LoRA factors named as peft names them")
    return Adapter(layers, settings, tensors)


@contextlib.contextmanager
def adapter_writer(folder: Path, *inputs: Path) -> Iterator[Callable[[Adapter], None]]:
    """A function that writes an adapter into `folder`, which is made if need be.

    Entering the block finds whatever would stop the writing. If it fails, nothing is changed.
    """
    check_folder(folder, *inputs)
    is_new = not folder.exists()
    folder.mkdir(exist_ok=True)
    try:
        with atomic_path(folder / _CONFIG) as config, atomic_path(folder / _WEIGHTS) as weights:
            yield lambda adapter: _write(adapter, config, weights)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _write(adapter: Adapter, config: Path, weights: Path) -> None:
    """B may be wider than A, from its scaling. Both are written in A's dtype."""
    tensors = dict(adapter.others)
    for name, factors in adapter.layers.items():
        for end, factor in zip(_ENDS[factors.is_embedding], (factors.A, factors.B), strict=True):
            tensors[f"{_PREFIX}{name}.{end}"] = factor.to(factors.A.dtype)
    # Copies, because safetensors refuses tensors that share memory, as tied weights do.
    tensors = {key: x.clone(memory_format=torch.contiguous_format) for key, x in tensors.items()}
    safetensors.torch.save_file(tensors, weights, {"format": "pt"})
    ranks = {name: factors.rank for name, factors in adapter.layers.items()}
    largest = max(ranks.values())
    # Without the anchor, peft would also apply a name to every layer whose name ends in it.
    lower = {f"^{re.escape(name)}": rank for name, rank in ranks.items() if rank < largest}
    # Alpha equals the rank everywhere, so the scaling is 1 even for servers that ignore patterns.
    sizes = {"r": largest, "lora_alpha": largest, "rank_pattern": lower, "alpha_pattern": lower}
    settings = adapter.settings | sizes | {"use_rslora": False, "init_lora_weights": True}
    config.write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")


def _check_method(folder: Path, settings: dict[str, Any]) -> None:
    if settings.get("peft_type") != "LORA":
        raise ValueError(f"{folder} is an adapter of type {settings.get('peft_type')}, not LORA")
    if method := next((name for name in _OTHER_METHODS if settings.get(name)), None):
        raise ValueError(f"{folder} uses {method}, so its changes are not products of two factors")
    start = settings.get("init_lora_weights", True)
    if str(start).lower() not in _PLAIN_STARTS:
        raise ValueError(
            f"{folder} was initialised by {start}, which changes the base model; convert it to "
            "plain LoRA first, with path_initial_model_for_weight_conversion in save_pretrained"
        )


def _rank_and_alpha(folder: Path, settings: dict[str, Any], name: str) -> tuple[int, float]:
    """As peft finds them: from the first pattern that matches the end of `name`, or the default."""

    def setting(patterns: str, default: str) -> Any:
        given = (settings.get(patterns) or {}).items()
        matching = (value for key, value in given if re.match(rf"(.*\.)?({key})$", name))
        return next(matching, settings.get(default, 8))  # peft's default for both.

    try:
        rank, alpha = setting("rank_pattern", "r"), setting("alpha_pattern", "lora_alpha")
        return int(rank), float(alpha)
    except (re.error, AttributeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{folder / _CONFIG} has a bad rank, alpha or pattern: {error}") from None


def _fit_together(A: Tensor, B: Tensor) -> bool:
    """B has a column for each row of A or, in a grouped convolution, for each row of one group."""
    groups = len(A) // max(B.shape[1], 1)
    is_whole = groups * B.shape[1] == len(A) > 0 and (groups == 1 or A.ndim > 2)
    return is_whole and B.shape[2:] == (1,) * (A.ndim - 2)
