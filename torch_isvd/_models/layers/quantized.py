"""Reading a weight that another library has quantized."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_QUANTIZING_LIBRARIES = ("bitsandbytes", "torchao", "optimum.quanto")
_IDENTITY_ROWS = 1024  # At a time, so that a wide layer needs no square matrix of its width.
_INT8_LARGEST = 127  # bitsandbytes scales each row's largest entry to this.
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
    """The layer's weight, dequantized if need be; in `dtype` if the quantizer recorded none.

    A layer of bitsandbytes or torchao is never called, since a call can repack its weight.
    """
    if not is_quantized(layer):
        return layer.weight
    weight: Any = getattr(layer, "weight", None)
    if callable(weight):  # torch.ao
        return weight().dequantize()
    if weight is None or _has_scales_of_its_own(layer):
        return _measured(layer, lambda x: layer(x) - layer(torch.zeros_like(x[:1])), dtype)
    if (state := getattr(weight, "quant_state", None)) is not None:
        return _from_4_bits(layer, state)
    if hasattr(weight, "SCB"):
        return _from_8_bits(layer).to(dtype)
    dtype = weight.dtype if weight.dtype.itemsize > 1 else dtype
    with contextlib.suppress(NotImplementedError):  # It may be packed for one kernel.
        return weight.dequantize().to(dtype)
    return _measured(layer, lambda x: nn.functional.linear(x, weight), dtype)


def _has_scales_of_its_own(layer: Any) -> bool:
    """Whether the weight is bare bytes, which only this linear layer's `forward` can interpret."""
    is_bare = type(layer.weight) in (Tensor, nn.Parameter)
    return is_bare and hasattr(layer, "in_features") and type(layer) is not nn.Linear


def _from_4_bits(layer: Any, state: Any) -> Tensor:
    library, weight = importlib.import_module("bitsandbytes"), layer.weight
    if not getattr(state, "packing_format_for_cpu", False):
        return library.functional.dequantize_4bit(weight.data, state)
    # A call on a CPU with bfloat16 units has repacked it, and only a product can read that.
    return _measured(
        layer, lambda x: library.matmul_4bit(x, weight, quant_state=state), state.original_dtype
    )


def _from_8_bits(layer: Any) -> Tensor:
    weight = layer.weight
    if weight.dtype != torch.int8:  # bitsandbytes quantizes it only when it is moved to a device.
        return weight.data
    scales = layer.state.SCB if weight.SCB is None else weight.SCB  # The first call moves them.
    if scales is None:  # It has not been loaded yet.
        return weight.data
    return weight.data * (scales.to(weight.device)[:, None] / _INT8_LARGEST)


@torch.no_grad()
def _measured(layer: Any, product: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor:
    """A linear layer's weight, whatever its packing, from `product(x)`, which is `x @ weight.T`."""
    device = next(iter([*layer.parameters(), *layer.buffers()])).device
    columns = torch.arange(layer.in_features, device=device)
    parts = columns.split(_IDENTITY_ROWS)
    return torch.cat([product((part[:, None] == columns).to(dtype)) for part in parts]).T
