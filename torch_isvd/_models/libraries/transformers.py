"""`save_pretrained`, `from_pretrained` and `resize_token_embeddings` for compressed models.

Models without factored weights pass through every patch unchanged.
"""

import functools
import importlib
import inspect
import json
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._support.atomic import atomic_path
from ..layers.weight_view import lazy_weights
from ..report import some, warn
from ..storage.renaming import Renaming
from ..storage.state_names import uncompiled
from ..weights.swapping import make_dense
from .patching import Replacements, taking
from .pretrained import (
    check_savable,
    factor_like,
    factored_weights,
    has_factors,
    refusing,
    saves_only_adapters,
    unknown_version,
)
from .quantizers import Quantizer

# config.json may name the weights file under this key. transformers refuses a name that is not of a
# safetensors file and quotes it, so a process without torch_isvd fails with this advice.
_GUARD_KEY = "transformers_weights"
_GUARD = "this model is compressed: run `import torch_isvd` before loading it"
_MARK = "reads_compressed_models"  # An attribute of our patched functions.
_FACTORS = (".first.weight", ".second.weight", "_left", "_right")


def patch_configs(module: Any) -> Replacements:
    kind = _config_class(module)
    read = kind.get_config_dict.__func__

    @functools.wraps(read)
    def get_config_dict(cls: Any, *args: Any, **keywords: Any) -> Any:
        result = read(cls, *args, **keywords)
        if result[0] and result[0].get(_GUARD_KEY) == _GUARD:
            models = importlib.import_module("transformers.modeling_utils")
            if hasattr(getattr(models, "convert_and_load_state_dict_in_model", None), _MARK):
                del result[0][_GUARD_KEY]
            else:  # Loading must still fail, but importing torch_isvd is not the remedy.
                result[0][_GUARD_KEY] = f"{unknown_version('transformers')}; use torch_isvd.load"
        return result

    setattr(get_config_dict, _MARK, True)
    return [(kind, "get_config_dict", classmethod(get_config_dict))]


def patch_models(module: Any) -> Replacements:
    configs = importlib.import_module("transformers.configuration_utils")
    if not hasattr(_config_class(configs).get_config_dict, _MARK):
        raise TypeError("configs could not be patched")
    rules = importlib.import_module("transformers.core_model_loading")
    taking(rules.rename_source_key, "source_key", "weight_renamings", "weight_converters")
    taking(rules.dot_natural_key)
    kind, load = module.PreTrainedModel, module.convert_and_load_state_dict_in_model
    load = _loading(taking(load, "model", "state_dict", "load_config"))
    replacements: Replacements = [
        (kind, "save_pretrained", _saving(taking(kind.save_pretrained, "self", "save_directory"))),
        (kind, "resize_token_embeddings", _resizing(kind.resize_token_embeddings)),
        # After loading, transformers looks at every weight to see whether it needs initialising.
        (kind, "initialize_weights", lazy_weights()(kind.initialize_weights)),
        (module, "convert_and_load_state_dict_in_model", load),
    ]
    if upload := getattr(kind, "_upload_modified_files", None):
        replacements.append((kind, "_upload_modified_files", _uploading(upload)))
    return replacements


def refuse_saving(module: Any) -> Replacements:
    kind = module.PreTrainedModel
    return [(kind, "save_pretrained", refusing(kind.save_pretrained, "transformers"))]


def _config_class(module: Any) -> Any:
    return getattr(module, "PreTrainedConfig", None) or module.PretrainedConfig


def _saving(save: Any) -> Any:
    @functools.wraps(save)
    def save_pretrained(self: Any, *args: Any, **keywords: Any) -> Any:
        locations = factored_weights(self)
        if not locations or saves_only_adapters(self, "transformers"):
            return save(self, *args, **keywords)
        check_savable(self, locations)
        call = inspect.signature(save).bind(self, *args, **keywords)
        given, state = call.arguments, self.state_dict()
        if given.get("state_dict") is not None:  # It was made earlier, and lacks the placeholders.
            placeholders = {key: state[key] for location in locations for key in location.keys}
            state = given["state_dict"] | placeholders
        given["state_dict"] = {uncompiled(key): value for key, value in state.items()}
        given["save_original_format"] = False  # Older layouts of a model have no place for factors.
        result = save(*call.args, **call.kwargs)
        if given.get("is_main_process", True) and _is_first_process():
            _write_guard(given["save_directory"])
        return result

    return save_pretrained


def _uploading(upload: Any) -> Any:
    """With `push_to_hub=True`, the folder is uploaded before `save_pretrained` returns."""

    @functools.wraps(upload)
    def upload_modified_files(self: Any, working_dir: Any, *args: Any, **keywords: Any) -> Any:
        if factored_weights(self) and not saves_only_adapters(self, "transformers"):
            _write_guard(working_dir)
        return upload(self, working_dir, *args, **keywords)

    return upload_modified_files


def _write_guard(folder: str | Path) -> None:
    file = Path(folder, "config.json")
    if file.is_file():
        settings = json.loads(file.read_bytes()) | {_GUARD_KEY: _GUARD}
        with atomic_path(file) as temporary:
            temporary.write_text(json.dumps(settings, indent=2, sort_keys=True) + "\n")


def _is_first_process() -> bool:
    distributed = torch.distributed
    return not (
        distributed.is_available() and distributed.is_initialized() and distributed.get_rank()
    )


def _loading(load: Any) -> Any:
    @functools.wraps(load)
    def convert_and_load(
        model: Any, state_dict: Any, load_config: Any, *args: Any, **keywords: Any
    ) -> Any:
        if not has_factors(state_dict):
            return load(model, state_dict, load_config, *args, **keywords)
        state, may_differ = dict(state_dict), load_config.ignore_mismatched_sizes
        Renaming(model, load_config.weight_mapping or []).move_factors(state)
        factor_like(model, state, _quantizer(load_config), may_differ=may_differ)
        result = load(model, state, load_config, *args, **keywords)
        if factored_weights(model):
            _check_factors_arrived(result, state)
            # transformers would save in the layout that it has just read. After `decompress`,
            # other runtimes need the architecture's usual one, which it takes if none is recorded.
            model._weight_conversions = None
        return result

    setattr(convert_and_load, _MARK, True)
    return convert_and_load


def _check_factors_arrived(result: Any, state: dict[str, Any]) -> None:
    """transformers would only log that it has renamed a factor away, and fill it at random."""
    # transformers 5.0 returns five values, which later versions gather in the first.
    missing = getattr(result[0], "missing_keys", result[0])
    errors = getattr(result[0], "conversion_errors", result[-1])
    lost = sorted(key for key in missing if key in state and key.endswith(_FACTORS))
    if lost and not errors:  # It raises for those itself, with their cause.
        raise ValueError(f"transformers did not load the factors {some(lost)}")


def _quantizer(load_config: Any) -> Quantizer | None:
    if (own := load_config.hf_quantizer) is None:
        return None

    def replace_layers(layer: nn.Module) -> None:
        library = importlib.import_module("transformers.integrations.bitsandbytes")
        library.replace_with_bnb_linear(layer, None, own.quantization_config, own.pre_quantized)

    def is_skipped(name: str) -> bool:
        library = importlib.import_module("transformers.quantizers.quantizers_utils")
        keys = name, f"{name}.weight"
        return not all(library.should_convert_module(x, own.modules_to_not_convert) for x in keys)

    return Quantizer(own, load_config.dtype, replace_layers, is_skipped)


def _resizing(resize: Any) -> Any:
    @functools.wraps(resize)
    def resize_token_embeddings(self: Any, *args: Any, **keywords: Any) -> Any:
        factored = factored_weights(self)
        sizes = *args[:2], keywords.get("new_num_tokens"), keywords.get("pad_to_multiple_of")
        if factored and any(size is not None for size in sizes):
            ends: list[nn.Module] = [self.get_input_embeddings(), self.get_output_embeddings()]
            for location in (location for location in factored if location.module in ends):
                name = location.names[0]
                warn(f"{name} is dense again, to be resized; compress can factor it anew")
                make_dense(location)
        return resize(self, *args, **keywords)

    return resize_token_embeddings
