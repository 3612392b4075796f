"""Reading a factor that another library has quantized."""

import contextlib
import importlib
from typing import Any

import torch
from torch import Tensor, nn

_QUANTIZING_LIBRARIES = ("bitsandbytes", "torchao", "optimum.quanto")
_IDENTITY_ROWS = 1024  # At a time, so that a wide layer needs no square matrix of its width.
BLOCK_4_BITS = 64  # The numbers that share a scale in bitsandbytes' 4 bits.
_VECTOR_LENGTH = 16  # Of float32, in AVX-512.


def is_misread_in_4_bits(row_length: int) -> bool:
    """Whether bitsandbytes 0.50 dequantizes rows of this length wrongly on a CPU with AVX-512.

    Its blocks run on from one row into the next. Where rows are a whole number of vectors but not
    of blocks, the weights come back 30 to 80 % off, with no error.
    """
    return row_length % _VECTOR_LENGTH == 0 and row_length % BLOCK_4_BITS != 0


def is_quantized(layer: Any) -> bool:
    """Whether a linear, convolution or embedding layer holds its weight in fewer bits."""
    weight = getattr(layer, "weight", None)
    if not isinstance(weight, Tensor):  # It is packed, and has another name or is a method.
        return not isinstance(weight, torch.fx.Proxy)
    if type(weight) is nn.Parameter or type(weight) is Tensor:
        return weight.element_size() == 1
    return str(type(weight).__module__).startswith(_QUANTIZING_LIBRARIES)


def plain_weight(layer: Any, dtype: torch.dtype) -> Tensor:
    """The layer's weight, dequantized if need be; in `dtype` if the quantizer recorded none."""
    if not is_quantized(layer):
        return layer.weight
    weight: Any = getattr(layer, "weight", None)
    if callable(weight):  # torch.ao
        return weight().dequantize()
    if (state := getattr(weight, "quant_state", None)) is not None:  # bitsandbytes in 4 bits
        if getattr(state, "packing_format_for_cpu", False):
            return _measured(layer, state.original_dtype)
        functional = importlib.import_module("bitsandbytes.functional")
        return functional.dequantize_4bit(weight.data, state)
    if hasattr(weight, "SCB"):  # bitsandbytes in 8 bits. The first call moves the rows' scales.
        scales = layer.state.SCB if weight.SCB is None else weight.SCB
        return (weight.data if scales is None else weight.data * (scales[:, None] / 127)).to(dtype)
    if weight is None:
        return _measured(layer, dtype)
    dtype = weight.dtype if weight.dtype.itemsize > 1 else dtype
    with contextlib.suppress(NotImplementedError):
        return weight.dequantize().to(dtype)
    return _measured(layer, dtype)


@torch.no_grad()
def _measured(layer: Any, dtype: torch.dtype) -> Tensor:
    """A linear layer's weight from its outputs for the identity, whatever its packing."""
    device, size = next(iter([*layer.parameters(), *layer.buffers()])).device, layer.in_features
    columns = torch.arange(size, device=device)
    rows = [layer((part[:, None] == columns).to(dtype)) for part in columns.split(_IDENTITY_ROWS)]
    return (torch.cat(rows) - layer(torch.zeros(1, size, dtype=dtype, device=device))).T
