"""Folders that transformers or diffusers saved. Code in one is run only if the caller trusts it."""

import importlib
import warnings
from pathlib import Path
from typing import Any

import torch

from .._support.extras import require
from .checkpoints import Checkpoint, checkpoint_files, read_json, shards_of
from .guards import check_fits

_MOST_SHARED_LAYERS = 1000  # Layers can share their tensors, but no model has this many that do.


def is_transformers_folder(path: Path) -> bool:
    config = path / "config.json"
    # Another program's config.json need not be valid JSON.
    is_likely = config.is_file() and b'"model_type"' in config.read_bytes()
    return is_likely and "model_type" in read_json(config)


def empty_model(
    folder: Path, checkpoint: Checkpoint | None = None, *, trust_remote_code: bool = False
) -> Any:
    """The model on the meta device, once its sizes have been checked against its files.

    If `checkpoint` is the folder's weights, they are not opened a second time.
    """
    transformers = require("transformers", "transformers")
    for index in folder.glob("*.index.json"):  # transformers may prefer another index than we do.
        shards_of(index)
    if checkpoint is None or checkpoint.files != checkpoint_files(folder):
        checkpoint = Checkpoint(folder)
    settings = read_json(folder / "config.json")
    if not trust_remote_code:
        _refuse_code(folder, settings, transformers)
    config = transformers.AutoConfig.from_pretrained(folder, **_keywords(trust_remote_code))
    _check_depth(folder, getattr(config, "num_hidden_layers", 0), checkpoint)
    kind = _model_class(config, transformers, trust_remote_code)
    with torch.device("meta"):
        if issubclass(kind, transformers.PreTrainedModel):
            model = kind(config)
        else:
            model = kind.from_config(config, trust_remote_code=trust_remote_code)
    described = sum(parameter.numel() for parameter in model.parameters())
    stored = sum(tensor.nbytes for tensor in checkpoint.outline.values())
    if described > 8 * stored:  # Even a quantized weight takes a bit.
        raise ValueError(
            f"the config.json of {folder} describes {described:,} parameters, "
            f"but its weights take only {stored:,} bytes"
        )
    return model


def empty_diffusers_model(folder: Path, checkpoint: Checkpoint) -> Any:
    """The model on the meta device; `None` unless diffusers can be imported and has its class."""
    config = folder / "config.json"
    if not (config.is_file() and b'"_class_name"' in config.read_bytes()):
        return None
    try:
        diffusers = importlib.import_module("diffusers")
    except ImportError:
        return None
    settings = read_json(config)
    model_class: Any = getattr(diffusers, str(settings.get("_class_name")), None)
    if diffusers.ModelMixin not in getattr(model_class, "__mro__", ()):
        return None
    for key, value in settings.items():
        if "layers" in key:
            _check_depth(folder, value, checkpoint)
    with torch.device("meta"):
        return model_class.from_config(settings)


def read_model(folder: Path, *, trust_remote_code: bool = False) -> Any:
    """The model, of the class that it was saved from."""
    empty = empty_model(folder, trust_remote_code=trust_remote_code)
    check_fits(folder, 2 * empty.num_parameters())  # In half precision at the least.
    model, loading = type(empty).from_pretrained(
        folder,
        output_loading_info=True,
        ignore_mismatched_sizes=True,  # They are refused below, by name.
        **_keywords(trust_remote_code),
    )
    if mismatched := sorted(loading["mismatched_keys"]):
        name, found, expected = mismatched[0]
        raise ValueError(
            f"{name} is {tuple(found)} in the weights of {folder}, "
            f"but {tuple(expected)} by its config.json"
        )
    if missing := sorted(loading["missing_keys"]):
        warnings.warn(
            f"{folder} lacks {len(missing)} of its model's tensors, such as {missing[0]}; "
            "they now have random values",
            stacklevel=2,
        )
    return model


def read_tokenizer(folder: Path, *, trust_remote_code: bool = False) -> Any:
    auto = require("transformers", "transformers").AutoTokenizer
    return auto.from_pretrained(folder, **_keywords(trust_remote_code))


def _check_depth(folder: Path, layers: Any, checkpoint: Checkpoint) -> None:
    """Even on the meta device, a damaged count of layers could use up the memory."""
    if isinstance(layers, int) and layers > max(len(checkpoint), _MOST_SHARED_LAYERS):
        raise ValueError(f"{folder} has too few weights for the {layers} layers in its config.json")


def _keywords(trust_remote_code: bool) -> dict[str, bool]:
    # If trust is left unsaid, transformers asks at the terminal.
    return {"local_files_only": True, "trust_remote_code": trust_remote_code}


def _refuse_code(folder: Path, settings: dict[str, Any], transformers: Any) -> None:
    is_custom = "auto_map" in settings and settings["model_type"] not in transformers.CONFIG_MAPPING
    # An implementation named like a repository is a kernel, which transformers would download.
    names_kernel = any("/" in str(x) for key, x in settings.items() if "_implementation" in key)
    if is_custom or names_kernel:
        raise ValueError(
            f"the model in {folder} needs code that is not part of transformers; "
            "if you trust that code, pass --trust-remote-code"
        )


def _model_class(config: Any, transformers: Any, trust_remote_code: bool) -> Any:
    """The class that saved the model, or the `Auto` class that leads to it."""
    name = (config.architectures or ["AutoModel"])[0]
    for auto, target in getattr(config, "auto_map", {}).items() if trust_remote_code else ():
        if str(target).endswith(f".{name}") and hasattr(transformers, auto):
            return getattr(transformers, auto)
    kind = getattr(transformers, name, None)
    is_model = isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel)
    return kind if is_model else transformers.AutoModel
