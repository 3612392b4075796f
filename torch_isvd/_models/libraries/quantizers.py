"""Letting `from_pretrained` quantize factors with bitsandbytes or torchao, as it would weights.

The library has prepared its quantizer for the dense model. torchao then quantizes the weight of
whatever `nn.Linear` it is loading, and bitsandbytes has already put in linear layers of its own.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from ..._support.precision import full_precision, working_dtype
from ..layers.factored import LowRankLinear
from ..layers.factors import Factors, balance_, mix_
from ..layers.quantized import BLOCK_4_BITS, is_misread_in_4_bits
from ..layers.rewriting import truncated
from ..report import some, warn
from ..weights.locations import WeightLocation

_KERNEL_OUTPUTS = 32  # bitsandbytes' fast 4-bit kernel for CPUs needs a multiple of this.


class Quantizer:
    """Adapts a quantizer of transformers or diffusers, for one call of `from_pretrained`.

    Args:
        own: the library's quantizer.
        dtype: that of the model.
        replace_layers: the library's function that gives a module bitsandbytes' linear layers.
        is_skipped: whether the quantizer's options leave the layer of this name alone.
    """

    def __init__(
        self,
        own: Any,
        dtype: torch.dtype | None,
        replace_layers: Callable[[nn.Module], Any],
        is_skipped: Callable[[str], bool],
    ) -> None:
        self._own, self._dtype = own, dtype or torch.get_default_dtype()
        self._replace_layers, self._is_skipped = replace_layers, is_skipped
        method = own.quantization_config.quant_method
        self._method = getattr(method, "value", method)
        self._group_size = _group_size(own.quantization_config)
        self._replaced: set[WeightLocation] = set()
        self._unpivoted: list[str] = []
        self._uneven: list[str] = []
        self._left_alone: list[str] = []

    def restore_dense_layer(self, location: WeightLocation) -> None:
        """Undo bitsandbytes' replacement of this layer, so that it can be factored."""
        if self._method not in ("bitsandbytes", "torchao"):
            raise ValueError(
                f"a compressed model can be quantized with bitsandbytes or torchao, but not with "
                f"{self._method}; torch_isvd.decompress(model) gives a dense one"
            )
        if hasattr(getattr(self._own.quantization_config, "quant_type", None), "fqn_to_config"):
            raise ValueError(
                "torchao's settings for single layers would miss the factors of a compressed "
                "model; give one config, and name the exceptions in modules_to_not_convert"
            )
        layer = location.module
        if not type(layer).__module__.startswith("bitsandbytes"):
            return
        sizes = layer.in_features, layer.out_features
        with torch.device("meta"), _default_dtype(self._dtype):
            if issubclass(layer.source_cls, nn.Linear):
                location.module = nn.Linear(*sizes, bias=layer.bias is not None)
            else:
                location.module = layer.source_cls(*sizes[::-1])  # transformers' Conv1D.
        for parent, name in location.places:
            setattr(parent, name, location.module)
        self._replaced.add(location)

    def must_reshape(self, location: WeightLocation, factors: Factors) -> bool:
        """Whether the factors are about to be quantized, and are pivoted or of an unfit rank."""
        is_unfit = factors.order is not None or factors.rank % self._group_size != 0
        return is_unfit and not self._own.pre_quantized and self._quantizes(location)

    def reshaped(self, location: WeightLocation, factors: Factors) -> Factors:
        """The same product from two plain factors, of a rank that the quantizer takes."""
        left, right = factors.map(lambda x: x.to(working_dtype(x.dtype), copy=True)).pair()
        if factors.order is not None:
            self._unpivoted.append(location.names[0])
            with full_precision(left.device):
                left, right = balance_(*truncated(left, right, tolerance=-1.0))
        if (rank := right.shape[1]) % self._group_size:
            self._uneven.append(location.names[0])
        if more := self._padded_rank(rank) - rank:
            left, right = functional.pad(left, (0, more)), functional.pad(right, (0, 0, 0, more))
            mix_(left, right)
        return Factors(left, right).map(lambda factor: factor.to(factors.right.dtype))

    def prepare_factors(self, location: WeightLocation) -> None:
        """Have the quantizer treat a newly factored layer as it would have the dense one."""
        layer, name = location.module, location.names[0]
        if location in self._replaced:
            with _default_dtype(self._dtype):
                self._replace_layers(layer)
            for part in (layer.first, layer.second):
                is_unfit = part.out_features % _KERNEL_OUTPUTS or part.in_features % BLOCK_4_BITS
                # bitsandbytes 0.50 saves that kernel's scales in the wrong order, unless they are
                # quantized too.
                is_unfit = is_unfit or not self._own.quantization_config.bnb_4bit_use_double_quant
                if is_unfit and hasattr(part, "support_avx512bf16_for_cpu"):
                    part.support_avx512bf16_for_cpu = False  # Its general kernel takes any size.
        elif self._is_skipped(name):
            self._own.modules_to_not_convert += [f"{name}.first", f"{name}.second"]
        elif location.is_table:  # Its linear map is small, and the dense layer had none.
            self._own.modules_to_not_convert += [f"{name}.second"]
        elif isinstance(layer, nn.Linear):
            self._left_alone.append(name)

    def warn_of_changes(self) -> None:
        if self._unpivoted:
            warn(
                f"{some(self._unpivoted)} were pivoted, which does not survive quantization, so "
                "each is now two plain factors, with rank² more numbers; for the best quality at "
                "a given size, compress without pivot=True"
            )
        if self._uneven:
            cost = "were padded with zeros" if self._method == "torchao" else "run more slowly"
            warn(
                f"{some(self._uneven)} {cost}, because their ranks do not fill the quantizer's "
                f"groups; compress with multiple_of={self._group_size}"
            )
        if self._left_alone and not self._own.pre_quantized:
            warn(
                f"{some(self._left_alone)} are not quantized, because they are subclasses of "
                "nn.Linear whose factors are not layers"
            )

    def _quantizes(self, location: WeightLocation) -> bool:
        if self._method == "bitsandbytes":
            return location in self._replaced
        if location.keeps_its_module or self._is_skipped(location.names[0]):
            return False
        if location.is_table:
            return getattr(self._own.quantization_config, "include_input_output_embeddings", False)
        return LowRankLinear.replaces(location.module)

    def _padded_rank(self, rank: int) -> int:
        """The lowest rank, from `rank` up, that the quantizer takes."""
        if self._method == "torchao":
            return rank + -rank % self._group_size
        if self._group_size == 1:
            return rank
        rank += rank % 2  # bitsandbytes' blocks may span rows, but its kernels read whole bytes.
        return rank + 2 * is_misread_in_4_bits(rank)


def _group_size(config: Any) -> int:
    """How many neighbours in a row share a scale; 1 if the row's length does not matter."""
    if getattr(config, "load_in_4bit", False):
        return BLOCK_4_BITS
    recipe = getattr(config, "quant_type", None)
    parts = (getattr(recipe, name, None) for name in ("granularity", "weight_granularity"))
    return next(filter(None, (getattr(x, "group_size", None) for x in (recipe, *parts))), 1)


@contextlib.contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """The libraries build their empty layers in the default dtype, and load weights in that."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
