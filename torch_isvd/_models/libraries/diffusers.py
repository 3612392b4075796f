"""`save_pretrained` and `from_pretrained` for compressed diffusers models.

Models without factored weights pass through every patch unchanged.
"""

import functools
import importlib
import inspect
from typing import Any

from .patching import Replacements, taking
from .pretrained import check_savable, factor_like, factored_weights, has_factors, refusing
from .quantizers import Quantizer


def patch_models(module: Any) -> Replacements:
    kind = module.ModelMixin
    load = kind._load_pretrained_model.__func__
    names = "cls model state_dict resolved_model_file pretrained_model_name_or_path loaded_keys"
    load = _loading(taking(load, *names.split()), module.load_state_dict)
    return [
        (kind, "save_pretrained", _saving(kind.save_pretrained)),
        (kind, "_load_pretrained_model", classmethod(load)),
    ]


def refuse_saving(module: Any) -> Replacements:
    kind = module.ModelMixin
    return [(kind, "save_pretrained", refusing(kind.save_pretrained, "diffusers"))]


def _saving(save: Any) -> Any:
    @functools.wraps(save)
    def save_pretrained(self: Any, *args: Any, **keywords: Any) -> Any:
        if locations := factored_weights(self):
            check_savable(self, locations)
        return save(self, *args, **keywords)

    return save_pretrained


def _loading(load: Any, read_file: Any) -> Any:
    @functools.wraps(load)
    def load_pretrained_model(*args: Any, **keywords: Any) -> Any:
        call = inspect.signature(load).bind(*args, **keywords)
        given = call.arguments
        if not has_factors(given["loaded_keys"]):
            return load(*args, **keywords)
        state = dict(given["state_dict"] or {})
        if given["state_dict"] is None:  # A layer's factors may be in different shards.
            for file in given["resolved_model_file"]:
                state |= read_file(file)
        before = set(state)
        quantizer = _quantizer(given.get("hf_quantizer"), given.get("dtype"))
        may_differ = given.get("ignore_mismatched_sizes", False)
        factor_like(given["model"], state, quantizer, may_differ=may_differ)
        keys = set(given["loaded_keys"]) - (before - state.keys()) | (state.keys() - before)
        given["state_dict"], given["loaded_keys"] = state, sorted(keys)
        return load(*call.args, **call.kwargs)

    return load_pretrained_model


def _quantizer(own: Any, dtype: Any) -> Quantizer | None:
    if own is None:
        return None

    def replace_layers(layer: Any) -> None:
        library = importlib.import_module("diffusers.quantizers.bitsandbytes")
        library.replace_with_bnb_linear(layer, [], quantization_config=own.quantization_config)

    def is_skipped(name: str) -> bool:
        return any(f"{key}." in f"{name}." for key in own.modules_to_not_convert)

    return Quantizer(own, dtype, replace_layers, is_skipped)
