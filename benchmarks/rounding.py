"""Quantized copies of a model, to compare with and to compensate."""

import copy

import torch
from torch import nn

GROUP = 64  # Weights that share a scale and an offset, each taken to be 16 bits.


def linear_layers(model: nn.Module, prefix: str) -> dict[str, nn.Linear]:
    modules = model.get_submodule(prefix).named_modules(prefix=prefix)
    return {name: layer for name, layer in modules if isinstance(layer, nn.Linear)}


@torch.no_grad()
def rounded(model: nn.Module, prefix: str, bits: int) -> nn.Module:
    """Each group is rounded to evenly spaced levels from its least to its largest weight."""
    model = copy.deepcopy(model)
    for layer in linear_layers(model, prefix).values():
        for group in layer.weight.split(GROUP, dim=1):
            low, high = group.aminmax(dim=1, keepdim=True)
            step = (high - low).clamp_min(1e-12) / (2**bits - 1)
            group.sub_(low).div_(step).round_().mul_(step).add_(low)
    return model


def rounded_bytes(model: nn.Module, prefix: str, bits: int) -> float:
    """What the linear layers' weights would take if they were packed."""
    shapes = (layer.weight.shape for layer in linear_layers(model, prefix).values())
    return sum(rows * (columns * bits / 8 + 4 * -(-columns // GROUP)) for rows, columns in shapes)


def with_bitsandbytes(model: nn.Module, prefix: str) -> nn.Module:
    """With real NF4 layers."""
    from bitsandbytes.nn import Linear4bit

    model = copy.deepcopy(model)
    for name, dense in linear_layers(model, prefix).items():
        sizes = dense.in_features, dense.out_features, dense.bias is not None
        layer = Linear4bit(*sizes, quant_type="nf4")
        layer.load_state_dict(dense.state_dict())
        model.set_submodule(name, layer.to("cpu").eval())
    model.is_loaded_in_4bit = True  # peft looks for this.
    return model
