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

from .._atomic import atomic_path
from .._compression.report import warn
from .._compression.sites import Site, find_sites, join
from .._compression.state_names import factors_in, fits, placeholder
from .._compression.swapping import install, make_dense
from ..nn._weight_view import lazy_weights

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
        keys = [key for site in find_sites(model) if site.is_factored for key in site.keys]
        if not keys or getattr(model, "_hf_peft_config_loaded", False):  # Then only adapters go.
            return save(model, *args, **keywords)
        call = inspect.signature(save).bind(model, *args, **keywords)
        given = call.arguments
        state = model.state_dict() if given.get("state_dict") is None else given["state_dict"]
        given["state_dict"] = {**state, **{key: placeholder() for key in keys}}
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
        if any(key.endswith(("first.weight", "_right")) for key in state_dict):
            state_dict = _factor_like(model, state_dict)
        return load(model, state_dict, *args, **keywords)

    return convert_and_load


def _factor_like(model: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """Give the empty model the file's factored layers, and drop the state's placeholders."""
    outline = {key: _outline(value) for key, value in state.items()}
    state = dict(state)
    for site in find_sites(model):
        for path in _paths_in_file(site, model.base_model_prefix):
            key = join(path, site.attribute)
            # A dense weight beside them would mean that the factors' names are a coincidence.
            if key not in state or outline[key].shape != placeholder().shape:
                continue
            if (factors := factors_in(outline, site, path)) is None:
                continue
            if not fits(site, factors):
                raise ValueError(f"the factors of {key} do not fit its shape {site.shape}")
            if not site.is_factored:
                install(site, factors)
            del state[key]
    return state


def _outline(stored: Any) -> Tensor:
    """A tensor or a safetensors slice, on the meta device."""
    if isinstance(stored, Tensor):
        return stored.to("meta")
    dtype = torch.int32 if stored.get_dtype().startswith("I") else torch.float32
    return torch.empty(stored.get_shape(), dtype=dtype, device="meta")


def _paths_in_file(site: Site, prefix: str) -> Iterator[str]:
    """A file may be of the same model with a head, or without one."""
    for path in site.paths:
        yield from dict.fromkeys([path, path.removeprefix(f"{prefix}."), join(prefix, path)])


def _resizing(resize: Any) -> Any:
    @functools.wraps(resize)
    def resize_token_embeddings(model: Any, *args: Any, **keywords: Any) -> Any:
        factored = [site for site in find_sites(model) if site.is_factored]
        if factored and any(size is not None for size in (*args[:2], *keywords.values())):
            ends: list[nn.Module] = [model.get_input_embeddings(), model.get_output_embeddings()]
            for site in (site for site in factored if site.module in ends):
                warn(f"{site.names[0]} is dense again, to be resized; compress can factor it anew")
                make_dense(site)
        return resize(model, *args, **keywords)

    return resize_token_embeddings
