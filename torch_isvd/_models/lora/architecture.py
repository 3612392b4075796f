"""What kind of layer each weight belongs to. peft stores each kind's factors its own way."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor, nn

from ..._support.extras import require
from ..._support.torch_private import AttentionOutput

Kind = Literal["linear", "transposed", "convolution", "embedding"]
"""A transposed layer is a linear one whose weight is inputs by outputs, as GPT-2's `Conv1D` is."""

_EMBEDDING_NAME = re.compile(r"embed|(^|_)emb($|_)|^(wte|wpe|shared)$", re.IGNORECASE)


@dataclass(frozen=True)
class Architecture:
    kinds: dict[str, Kind]
    """For each layer that an adapter can change, by its name."""
    modules: list[str]
    """The name of every module."""
    model_class: type | None = None


def architecture_of(model: nn.Module) -> Architecture:
    modules = dict(model.named_modules())
    kinds = {name: kind for name, module in modules.items() if (kind := _kind_of(module))}
    return Architecture(kinds, list(modules), type(model))


def guess_architecture(tensors: Mapping[str, Tensor]) -> Architecture:
    """From names and shapes alone, for a checkpoint that comes without its model."""
    weights = {
        key.removesuffix(".weight"): tensor
        for key, tensor in tensors.items()
        if key.endswith(".weight") and 2 <= tensor.ndim <= 5
    }
    biases = {name: tensors.get(f"{name}.bias") for name in weights}
    # A bias as long as a weight's second side shows that it is transposed. A square weight shows
    # nothing, so it follows the others that have the same last name.
    transposed = {
        name.rpartition(".")[2]
        for name, weight in weights.items()
        if (bias := biases[name]) is not None and bias.shape == weight.shape[1:] != weight.shape[:1]
    }
    kinds: dict[str, Kind] = {}
    for name, weight in weights.items():
        last, bias = name.rpartition(".")[2], biases[name]
        is_norm = bias is not None and bias.ndim != 1  # One over several dimensions.
        is_in_attention = f"{name.removesuffix(last)}in_proj_weight" in tensors
        if is_norm or is_in_attention:  # nn.MultiheadAttention never calls its `out_proj`.
            continue
        if weight.ndim > 2:
            kinds[name] = "convolution"
        elif bias is None and _EMBEDDING_NAME.search(last):
            kinds[name] = "embedding"
        else:
            kinds[name] = "transposed" if last in transposed else "linear"
    paths = [key.split(".") for key in tensors]
    modules = {".".join(path[:depth]) for path in paths for depth in range(1, len(path))}
    return Architecture(kinds, sorted(modules))


def names_in_model(model: Any, keys: list[str]) -> dict[str, str]:
    """The key in a checkpoint of each tensor, by the name that transformers loads it under.

    Files keep older names, and may lack the prefix of the base model. A tensor that is merged with
    others on loading keeps its key, and so matches no layer.
    """
    loading = require("transformers.core_model_loading", "transformers")
    mapping = require("transformers.conversion_mapping", "transformers")
    changes, state = mapping.get_model_conversion_mapping(model), model.state_dict()
    renamings = [x for x in changes if isinstance(x, loading.WeightRenaming)]
    mergers = [x for x in changes if isinstance(x, loading.WeightConverter)]
    names = {}
    for key in keys:
        name, merger = loading.rename_source_key(
            key, renamings, mergers, model.base_model_prefix, state
        )
        is_known = name in state and merger is None
        names[name if is_known else key] = key
    return names


def _kind_of(module: nn.Module) -> Kind | None:
    if isinstance(module, AttentionOutput):  # Attention never calls this layer.
        return None
    if isinstance(module, nn.Linear):
        return "linear"
    if isinstance(module, (nn.Conv1d, nn.Conv2d, nn.Conv3d)):
        return "convolution" if module.groups == 1 else None
    if isinstance(module, nn.Embedding):
        # peft can follow a plain lookup, or one multiplied by `embed_scale`, and no other.
        is_plain = type(module).forward is nn.Embedding.forward or hasattr(module, "embed_scale")
        return "embedding" if is_plain else None
    # If transformers has not been imported, no layer can be of its class.
    conv1d = getattr(sys.modules.get("transformers.pytorch_utils"), "Conv1D", ())
    return "transposed" if isinstance(module, conv1d) else None
