"""The values of a weight that is quantized or pruned. Reading them changes nothing in the layer."""

import importlib
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.base import Factored
from ..weights import offloading
from ..weights.selection import unfit_dtype

_INT8_LARGEST = 127  # bitsandbytes scales each row's largest entry to this.


def quantizer_of(layer: nn.Module) -> str | None:
    """The library that quantized the layer's weight, if it is one that can be read."""
    library = type(getattr(layer, "weight", None)).__module__.partition(".")[0]
    return library if library in ("torchao", "bitsandbytes") else None


def dense_weight(layer: Any, attribute: str = "weight") -> Tensor | None:
    """The weight that the layer computes with; `None` if it is in a format that is not known."""
    if isinstance(layer, Factored):
        return None
    if attribute == "weight" and (library := quantizer_of(layer)):
        return _from_torchao(layer.weight) if library == "torchao" else _from_bitsandbytes(layer)
    if hasattr(layer, f"{attribute}_mask") and hasattr(layer, f"{attribute}_orig"):
        # `torch.nn.utils.prune` updates the product only when the layer is called.
        return getattr(layer, f"{attribute}_orig").detach() * getattr(layer, f"{attribute}_mask")
    if type(getattr(layer, attribute, None)) not in (Tensor, nn.Parameter):
        return None
    weight = offloading.fetch(layer, attribute).detach()
    return None if unfit_dtype(weight) or weight.is_meta else weight.to_dense()


def _from_torchao(weight: Any) -> Tensor:
    try:
        return weight.dequantize().detach()
    except NotImplementedError:  # Formats that are packed for one kernel have only the product.
        identity = torch.eye(weight.shape[1], dtype=weight.dtype, device=weight.device)
        return nn.functional.linear(identity, weight).detach().T


def _from_bitsandbytes(layer: Any) -> Tensor:
    weight = layer.weight
    if (state := getattr(weight, "quant_state", None)) is not None:
        if getattr(state, "packing_format_for_cpu", False):
            # A call on a CPU with bfloat16 units has repacked it, and only a product can read that.
            identity = torch.eye(layer.in_features, device=weight.device)
            product = importlib.import_module("bitsandbytes").matmul_4bit
            with torch.no_grad():
                return product(identity, weight, quant_state=state).T
        functional = importlib.import_module("bitsandbytes.functional")
        return functional.dequantize_4bit(weight.data, state)
    if weight.dtype != torch.int8:  # It is quantized only when it is moved to a device.
        return weight.data
    scales = layer.state.SCB if weight.SCB is None else weight.SCB  # The first call moves them.
    return weight.data * (scales.to(weight.device)[:, None] / _INT8_LARGEST)
