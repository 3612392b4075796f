"""The model with the adapter attached, for as long as the refit needs it."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.factored import LowRankEmbedding, LowRankLinear, factored_type
from ..weights.locations import WeightLocation
from .reading import dense_weight, quantizer_of

Pair = tuple[Tensor, Tensor]
"""LoRA's `(B, A)`: contiguous, `(outputs, rank)` and `(rank, inputs)`."""

_CHILD = "compensation"


@contextlib.contextmanager
def attached(model: nn.Module, pairs: Mapping[str, Pair]) -> Iterator[list[WeightLocation]]:
    """Add `B @ A` to the named layers, and give the locations of those factors.

    The factors share their memory with `pairs`, so fitting them changes `pairs`.
    """
    with contextlib.ExitStack() as stack:
        for layer in list(model.modules()):
            if quantizer_of(layer) and isinstance(layer, nn.Linear):
                if "forward" in vars(layer):
                    stack.callback(setattr, layer, "forward", layer.forward)
                else:
                    stack.callback(delattr, layer, "forward")
                vars(layer)["forward"] = functools.partial(_dequantized_forward, layer)
        locations = []
        for name, pair in pairs.items():
            layer = model.get_submodule(name)
            layer.add_module(_CHILD, branch := _branch(layer, *pair))
            stack.callback(delattr, layer, _CHILD)
            stack.enter_context(layer.register_forward_hook(_add_branch, prepend=True))
            locations.append(WeightLocation(branch, "weight", True, [name]))
        yield locations


def _branch(layer: Any, B: Tensor, A: Tensor) -> nn.Module:
    """A factored layer like `layer`, with the weight `B @ A` and no bias."""
    branch: Any
    if isinstance(layer, nn.Embedding):
        branch, A = LowRankEmbedding(A.shape[1], len(B), len(A), device="meta"), A.T
    elif isinstance(layer, (nn.Conv1d, nn.Conv2d, nn.Conv3d)):
        kind: Any = factored_type(layer)
        names = ("stride", "padding", "dilation", "padding_mode")
        geometry = {name: getattr(layer, name) for name in names}
        sizes = layer.in_channels, len(B), layer.kernel_size, len(A)
        branch = kind(*sizes, **geometry, bias=False, device="meta")
    else:
        branch = LowRankLinear(A.shape[1], len(B), len(A), bias=False, device="meta")
    for part, factor in ((branch.first, A), (branch.second, B)):
        part.weight = nn.Parameter(factor.view(part.weight.shape), requires_grad=False)
    return branch


def _add_branch(layer: nn.Module, args: Any, output: Tensor) -> Tensor:
    """As peft does it: in the factors' precision, and with an embedding's own scale."""
    branch, input = getattr(layer, _CHILD), args[0]
    if isinstance(layer, nn.Embedding):
        return output + (branch(input) * getattr(layer, "embed_scale", 1)).to(output.dtype)
    return output + branch(input.to(branch.first.weight.dtype)).to(output.dtype)


def _dequantized_forward(layer: nn.Linear, input: Tensor) -> Tensor:
    output = _DequantizedProduct.apply(input, layer)
    return output if layer.bias is None else output + layer.bias.to(output.dtype)


class _DequantizedProduct(torch.autograd.Function):
    """A quantized layer's product, since its own may have no derivative, or may repack the weight.

    The backward pass reads the weight anew, so the dense model is never in memory as a whole.
    """

    @staticmethod
    def forward(context: Any, input: Tensor, layer: nn.Module) -> Tensor:
        context.layer = layer
        return input @ _weight_like(layer, input).T

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient @ _weight_like(context.layer, gradient), None


def _weight_like(layer: nn.Module, other: Tensor) -> Tensor:
    weight = dense_weight(layer)
    assert weight is not None
    return weight.to(other)
