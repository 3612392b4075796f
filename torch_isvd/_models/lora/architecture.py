"""What kind of layer each weight belongs to. peft stores each kind's factors its own way."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn

from ..._support.torch_private import AttentionOutput

Kind = Literal["linear", "transposed", "convolution", "embedding", "experts", "transposed experts"]
"""A transposed weight is inputs by outputs, as that of GPT-2's `Conv1D` is."""

EXPERT_KINDS = ("experts", "transposed experts")

_EMBEDDING_NAME = re.compile(r"embed|(^|_)emb($|_)|^(wte|wpe|shared)$", re.IGNORECASE)


@dataclass(frozen=True)
class Architecture:
    kinds: dict[str, Kind]
    """For each layer that an adapter can change, by its name. Stacked experts are one parameter,
    and go by the name of that."""
    modules: list[str]
    """The name of every module."""
    tensors: list[str]
    """The keys of the state dict, in the model's order."""
    model_class: type | None = None


def architecture_of(model: nn.Module, *, with_tensors: bool = True) -> Architecture:
    """Listing the tensors calls `state_dict`, in which bitsandbytes may rewrite its weights."""
    modules = dict(model.named_modules())
    kinds = {name: kind for name, module in modules.items() if (kind := _kind_of(module))}
    for name, module in modules.items():
        # A module of experts says how many it has, and holds nothing but their parameters.
        if name and not any(list(child.parameters()) for child in module.children()):
            is_transposed = getattr(module, "is_transposed", False)
            for key, stack in module.named_parameters(name, recurse=False):
                if stack.ndim == 3 and 1 < len(stack) == getattr(module, "num_experts", None):
                    kinds[key] = "transposed experts" if is_transposed else "experts"
    tensors = list(model.state_dict()) if with_tensors else []
    return Architecture(kinds, list(modules), tensors, type(model))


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
    return Architecture(kinds, sorted(modules), list(tensors))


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
