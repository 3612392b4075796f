"""The values of a weight that is quantized or pruned. Reading them changes nothing in the layer."""

from typing import Any

import torch
from torch import Tensor, nn

from ..layers.base import Factored
from ..layers.quantized import plain_weight
from ..weights import offloading
from ..weights.selection import unfit_dtype


def quantizer_of(layer: nn.Module) -> str | None:
    """The library that quantized the layer's weight, if it is one that can be read."""
    library = type(getattr(layer, "weight", None)).__module__.partition(".")[0]
    return library if library in ("torchao", "bitsandbytes") else None


def dense_weight(layer: Any, attribute: str = "weight") -> Tensor | None:
    """The weight that the layer computes with; `None` if it is in a format that is not known."""
    if isinstance(layer, Factored):
        return None
    if attribute == "weight" and quantizer_of(layer):
        return plain_weight(layer, torch.float32).detach()
    if hasattr(layer, f"{attribute}_mask") and hasattr(layer, f"{attribute}_orig"):
        # `torch.nn.utils.prune` updates the product only when the layer is called.
        return getattr(layer, f"{attribute}_orig").detach() * getattr(layer, f"{attribute}_mask")
    if type(getattr(layer, attribute, None)) not in (Tensor, nn.Parameter):
        return None
    weight = offloading.fetch(layer, attribute).detach()
    return None if unfit_dtype(weight) or weight.is_meta else weight.to_dense()
