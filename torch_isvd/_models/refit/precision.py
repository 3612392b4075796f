"""Taking the refit's steps with bfloat16 products, on devices that have units for them.

The factors, the moments and the held-out error that decides what is kept stay in single precision.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..._support import processor

_LEAST_WIDTH = 512  # In a narrower model, products are a small part of the time.
# PyTorch compiles a CPU kernel for each shape of product, which takes longer than running it, and
# keeps only 1,024 of them. A model has more shapes than that, since each layer has its own rank. So
# features and tokens are padded to multiples of these.
_STEP, _TOKEN_STEP = 64, 256
_LONGEST_PADDED = 4096  # Longer sides, such as a vocabulary, are few, and costly to copy.


def bfloat16_pays(factors: Sequence[Tensor]) -> bool:
    """Whether the factors are in float32, large enough, and on a device with bfloat16 units."""
    kinds = {(x.dtype, x.device.type) for x in factors}
    if max(max(x.shape) for x in factors) < _LEAST_WIDTH:
        return False
    if kinds == {(torch.float32, "cuda")}:
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return kinds == {(torch.float32, "cpu")} and processor.is_quicker_in_bfloat16()


@contextlib.contextmanager
def bfloat16_products(device: torch.device | None) -> Iterator[None]:
    """Autocast on this device, if one is given. It keeps no casts, since the factors change."""
    if device is None:
        yield
        return
    with torch.autocast(device.type, torch.bfloat16, cache_enabled=False), _PaddedLinear():
        yield


def padded_bfloat16(matrices: Tensor, row_step: int = _STEP) -> Tensor:
    """In bfloat16, and with zeros up to the next standard size in the last two dimensions."""
    rows, columns = (
        -size % step if 1 < size <= _LONGEST_PADDED else 0
        for size, step in zip(matrices.shape[-2:], (row_step, _STEP), strict=True)
    )
    matrices = matrices.bfloat16()
    return functional.pad(matrices, (0, columns, 0, rows)) if rows or columns else matrices


class _PaddedLinear(TorchFunctionMode):
    def __torch_function__(self, func: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_linear = (
            func is functional.linear and not kwargs and type(args[1]) in (Tensor, nn.Parameter)
        )
        if not is_linear or args[0].is_nested or args[1].ndim != 2 or not args[0].numel():
            return func(*args, **(kwargs or {}))
        input, weight, bias = args[0], args[1], args[2] if len(args) > 2 else None
        rows = input.reshape(-1, input.shape[-1])
        product = func(padded_bfloat16(rows, _TOKEN_STEP), padded_bfloat16(weight))
        product = product[: len(rows), : len(weight)]
        product = product.contiguous() if bias is None else product + bias.bfloat16()
        return product.view(*input.shape[:-1], len(weight))
