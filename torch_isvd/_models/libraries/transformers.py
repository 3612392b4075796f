"""`save_pretrained`, `from_pretrained` and `resize_token_embeddings` for compressed models.

The weights file is the model's own state dict, and the factors' names and shapes in it say how to
rebuild the layers. Models without factored weights pass through every patch unchanged.
"""

import functools
import inspect
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.atomic import atomic_path
from ..layers.weight_view import lazy_weights
from ..report import warn
from ..storage.state_names import factors_in, fits, keys_to_save, placeholder, uncompiled
from ..weights.locations import WeightLocation, find_weights, join
from ..weights.swapping import install, make_dense

# config.json may name the weights file under this key. transformers refuses a name that is not of a
# safetensors file and quotes it, so a process without torch_isvd fails with this advice.
_GUARD_KEY = "transformers_weights"
_GUARD = "this model is compressed: run `import torch_isvd` before loading it"


def patch_configs(module: Any) -> None:
    read = module.PreTrainedConfig.get_config_dict.__func__

    @functools.wraps(read)
    def get_config_dict(cls: Any, *args: Any, **keywords: Any) -> Any:
        settings, unused = read(cls, *args, **keywords)
        if settings and settings.get(_GUARD_KEY) == _GUARD:
            del settings[_GUARD_KEY]
        return settings, unused

    module.PreTrainedConfig.get_config_dict = classmethod(get_config_dict)


def patch_models(module: Any) -> None:
    kind = module.PreTrainedModel
    kind.save_pretrained = _saving(kind.save_pretrained)
    kind.resize_token_embeddings = _resizing(kind.resize_token_embeddings)
    # After loading, transformers looks at every weight to see whether it needs initialising.
    kind.initialize_weights = lazy_weights()(kind.initialize_weights)
    load = module.convert_and_load_state_dict_in_model
    module.convert_and_load_state_dict_in_model = _loading(load)


def _saving(save: Any) -> Any:
    @functools.wraps(save)
    def save_pretrained(model: Any, *args: Any, **keywords: Any) -> Any:
        locations = [location for location in find_weights(model) if location.is_factored]
        if not locations or getattr(
            model, "_hf_peft_config_loaded", False
        ):  # Then only adapters go.
            return save(model, *args, **keywords)
        call = inspect.signature(save).bind(model, *args, **keywords)
        given = call.arguments
        own = model.state_dict()
        state = dict(own if given.get("state_dict") is None else given["state_dict"])
        for location in locations:
            for path, key in zip(location.paths, location.keys, strict=True):
                keys_to_save(own, location, path)
                state[key] = placeholder()
        given["state_dict"] = {uncompiled(key): value for key, value in state.items()}
        given["save_original_format"] = False  # Older layouts of a model have no place for factors.
        result = save(*call.args, **call.kwargs)
        file = Path(given["save_directory"], "config.json")
        if file.is_file() and given.get("is_main_process", True) and _is_first_process():
            settings = json.loads(file.read_bytes()) | {_GUARD_KEY: _GUARD}
            with atomic_path(file) as temporary:
                temporary.write_text(json.dumps(settings, indent=2, sort_keys=True) + "\n")
        return result

    return save_pretrained


def _is_first_process() -> bool:
    distributed = torch.distributed
    return not (
        distributed.is_available() and distributed.is_initialized() and distributed.get_rank()
    )


def _loading(load: Any) -> Any:
    @functools.wraps(load)
    def convert_and_load(model: Any, state_dict: Any, *args: Any, **keywords: Any) -> Any:
        if any(key.endswith(("weight.right", "weight.pivots")) for key in state_dict):
            raise ValueError(
                "these weights are a file from torch_isvd.save or torch-isvd compress; build the "
                "model from its config, and fill it with torch_isvd.load(model, file)"
            )
        if not any(key.endswith(("first.weight", "_right")) for key in state_dict):
            return load(model, state_dict, *args, **keywords)
        may_differ = getattr(keywords.get("load_config"), "ignore_mismatched_sizes", False)
        result = load(model, _factor_like(model, state_dict, may_differ), *args, **keywords)
        if any(location.is_factored for location in find_weights(model)):
            # transformers would save in the layout that it has just read. After `decompress`,
            # other runtimes need the architecture's usual one, which it takes if none is recorded.
            model._weight_conversions = None
        return result

    return convert_and_load


def _factor_like(model: Any, state: Mapping[str, Any], may_differ: bool) -> dict[str, Any]:
    """Give the empty model the file's factored layers, and drop the state's placeholders.

    If sizes `may_differ`, a weight that its factors do not fit is left for transformers to report.
    """
    outline = {key: _outline(key, value) for key, value in state.items()}
    state = dict(state)
    for location in find_weights(model):
        for path in _paths_in_file(location, model.base_model_prefix):
            key = join(path, location.attribute)
            # A dense weight beside them would mean that the factors' names are a coincidence.
            if key in state and outline[key].shape != placeholder().shape:
                continue
            if (factors := factors_in(outline, location, path)) is None:
                continue
            if fits(location, factors):
                if not location.is_factored:
                    install(location, factors)
                state.pop(key, None)
            elif not may_differ:
                raise ValueError(
                    f"the factors of {key} do not fit its shape {location.shape}; to start that layer "
                    "afresh, pass ignore_mismatched_sizes=True"
                )
    return state


def _outline(key: str, stored: Any) -> Tensor:
    """A tensor or a safetensors slice, on the meta device. An order is read, to be checked."""
    if key.endswith((".order", "_order")):
        return stored[...]
    if isinstance(stored, Tensor):
        return stored.to("meta")
    return torch.empty(stored.get_shape(), device="meta")


def _paths_in_file(location: WeightLocation, prefix: str) -> Iterator[str]:
    """A file may be of the same model with a head, or without one."""
    for path in location.paths:
        yield from dict.fromkeys([path, path.removeprefix(f"{prefix}."), join(prefix, path)])


def _resizing(resize: Any) -> Any:
    @functools.wraps(resize)
    def resize_token_embeddings(model: Any, *args: Any, **keywords: Any) -> Any:
        factored = [location for location in find_weights(model) if location.is_factored]
        sizes = *args[:2], keywords.get("new_num_tokens"), keywords.get("pad_to_multiple_of")
        if factored and any(size is not None for size in sizes):
            ends: list[nn.Module] = [model.get_input_embeddings(), model.get_output_embeddings()]
            for location in (location for location in factored if location.module in ends):
                warn(
                    f"{location.names[0]} is dense again, to be resized; compress can factor it anew"
                )
                make_dense(location)
        return resize(model, *args, **keywords)

    return resize_token_embeddings
