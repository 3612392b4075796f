"""Seeing each product that a model takes with its weights, whichever module takes it."""

import contextlib
import functools
import inspect
import types
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..._support.torch_private import own_parameters
from ..layers.factored_parameters import plain_forward
from ..weights import offloading
from ..weights.locations import WeightLocation


@dataclass(frozen=True)
class Use:
    """One product with a watched weight."""

    location: WeightLocation
    groups: slice
    """Which of the weight's matrices took part."""
    transposed: bool
    """Whether the outputs run along their columns."""
    bias: Tensor | None
    channels: int
    """The dimension of the result that holds the outputs."""
    in_attention: bool = False
    """Whether the product is one of `nn.MultiheadAttention`'s."""
    with_weight: Callable[[Tensor], Tensor] | None = None
    """Takes the product again with other `WeightLocation.matrices`, and without the bias."""


_MATRIX_PRODUCTS: tuple[Any, ...] = (torch.matmul, torch.mm, torch.bmm)
_MATRIX_PRODUCTS += (Tensor.matmul, Tensor.__matmul__, Tensor.mm, Tensor.bmm)
# For each product: the positions of the weight and the bias, whether the weight is given as
# (inputs, outputs), and the dimension of the outputs.
_PRODUCTS: dict[Any, tuple[int, int | None, bool, int]] = {
    functional.linear: (1, 2, False, -1),
    functional.conv1d: (1, 2, False, -2),
    functional.conv2d: (1, 2, False, -3),
    functional.conv3d: (1, 2, False, -4),
    functional.embedding: (1, None, True, -1),
    torch.addmm: (2, 0, True, -1),
    **dict.fromkeys(_MATRIX_PRODUCTS, (1, None, True, -1)),
}
_CASTS = (Tensor.to, Tensor.type_as, Tensor.type, Tensor.float)


def _picks_rows(index: Any) -> bool:
    return isinstance(index, Tensor) and index.ndim > 0 and index.dtype != torch.bool


def _product_with(func: Any, args: Any, kwargs: dict[str, Any], matrices: Tensor) -> Tensor:
    """One of `_PRODUCTS`, with `matrices` for its weight, in their dtype, and with no bias."""
    weight_at, bias_at, _, _ = _PRODUCTS[func]
    args = [x.to(matrices) if torch.is_tensor(x) and x.is_floating_point() else x for x in args]
    args[weight_at] = matrices.reshape(args[weight_at].shape)
    if bias_at is not None and bias_at < len(args) and args[bias_at] is not None:
        args[bias_at] = torch.zeros_like(args[bias_at])
    return func(*args, **{name: x for name, x in kwargs.items() if name != "bias"})


class Watcher(TorchFunctionMode):
    """Passes the result of each product through `record`, which returns what the model gets.

    A weight is recognised by its address, so a transpose or one expert's slice is recognised too.
    """

    def __init__(
        self, locations: Sequence[WeightLocation], record: Callable[[Use, Tensor], Tensor]
    ) -> None:
        super().__init__()
        self._record = record
        self._known: dict[
            tuple[torch.device, int], tuple[WeightLocation, int, weakref.ref[Tensor]]
        ] = {}
        self._offloaded = [
            location for location in locations if offloading.offloading_hook(location.module)
        ]
        for location in locations:
            self._learn(location, own_parameters(location.module)[location.attribute])

    def __torch_function__(self, func: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.multi_head_attention_forward:
            return self._attend(inspect.signature(func).bind(*args, **kwargs).arguments)
        result = func(*args, **kwargs)
        is_pair = func in _MATRIX_PRODUCTS and len(args) == 2
        if is_pair and self._find(args[0]) and min(args[0].ndim, args[1].ndim) > 1:
            return self._seen(result.mT, args[0], None).mT  # W X is the transpose of linear(Xᵀ, W).
        if func in _PRODUCTS:
            weight_at, bias_at, transposed, channels = _PRODUCTS[func]
            given = dict(enumerate(args))
            weight, bias = given.get(weight_at, kwargs.get("weight")), kwargs.get("bias")
            bias = bias if bias_at is None else given.get(bias_at, bias)
            again = None
            if weight_at < len(args):
                again = functools.partial(_product_with, func, args, kwargs)
            return self._seen(result, weight, bias, transposed, channels, with_weight=again)
        if func is Tensor.__getitem__ and _picks_rows(args[1]):
            found = self._find(args[0])
            if found and found[0].is_table:  # As Whisper reads its positions.
                return self._seen(result, args[0], None, transposed=True)
        if func in _CASTS and isinstance(result, Tensor) and result is not args[0]:
            found = self._find(args[0])
            if found and result.shape == found[0].shape:
                self._learn(found[0], result)
        return result

    def _learn(self, location: WeightLocation, weight: Tensor) -> None:
        if not weight.is_meta:
            for group, part in enumerate(weight.chunk(location.matrix_shape[0])):
                self._known[part.device, part.data_ptr()] = location, group, weakref.ref(weight)

    def _find(self, weight: Any) -> tuple[WeightLocation, int, Tensor] | None:
        if type(weight) not in (Tensor, torch.nn.Parameter) or weight.layout != torch.strided:
            return None
        for location in self._offloaded:  # These arrive at a new address for each call.
            self._learn(location, own_parameters(location.module)[location.attribute])
        known = None if weight.is_nested else self._known.get((weight.device, weight.data_ptr()))
        if known is None:
            return None
        whole = known[2]()
        return None if whole is None else (known[0], known[1], whole)

    def _seen(
        self,
        result: Tensor,
        weight: Any,
        bias: Tensor | None,
        transposed: bool = False,
        channels: int = -1,
        *,
        in_attention: bool = False,
        with_weight: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        if (found := self._find(weight)) is None or weight.ndim < 2 or not result.numel():
            return result
        location, group, whole = found
        count, rows, columns = location.matrix_shape
        is_whole = weight.numel() == whole.numel() and (count == 1 or weight.ndim > 2)
        if not is_whole and weight.numel() != rows * columns:
            return result
        if channels == -1:
            if weight.ndim > 2 and (not location.is_stack or result.ndim != 3):
                return result
            transposed ^= weight.stride()[-2:] != whole.stride()[-2:]
            if result.shape[-1] != (columns if transposed else rows):
                return result
        groups = slice(None) if is_whole else slice(group, group + 1)
        if weight.shape != whole.shape or weight.stride() != whole.stride():
            with_weight = None
        use = Use(location, groups, transposed, bias, channels, in_attention, with_weight)
        return self._record(use, result)

    def _attend(self, given: dict[str, Any]) -> tuple[Tensor, Tensor | None]:
        """PyTorch's attention hides its projections, so take them here and pass it identities."""
        names = ("q_proj_weight", "k_proj_weight", "v_proj_weight")
        separate, packed_bias = given.get("use_separate_proj_weight"), given["in_proj_bias"]
        weights = [given[name] for name in names] if separate else given["in_proj_weight"].chunk(3)
        biases = [None] * 3 if packed_bias is None else packed_bias.chunk(3)
        query = given["query"]
        for name, weight, bias in zip(("query", "key", "value"), weights, biases, strict=True):
            projected = functional.linear(given[name], weight, bias)
            given[name] = self._seen(projected, weight, bias, in_attention=True)
        identity = torch.eye(query.shape[-1], dtype=query.dtype, device=query.device)
        given |= dict.fromkeys(names, identity)
        given |= {"use_separate_proj_weight": True, "in_proj_weight": None, "in_proj_bias": None}
        output, scores = functional.multi_head_attention_forward(**given)
        last = given["out_proj_weight"], given["out_proj_bias"]
        return self._seen(output, *last, in_attention=True), scores


@contextlib.contextmanager
def one_expert_at_a_time(locations: Sequence[WeightLocation]) -> Iterator[None]:
    """Make transformers' experts take one product each, since a fused one cannot be watched."""
    with contextlib.ExitStack() as stack:
        for module in {location.module for location in locations if location.is_stack}:
            forward: Any = plain_forward(module, type(module))
            if forward is not type(module).forward:
                name = "_old_forward" if "_old_forward" in vars(module) else "forward"
                if name in vars(module):
                    stack.callback(setattr, module, name, getattr(module, name))
                else:
                    stack.callback(delattr, module, name)
                setattr(module, name, types.MethodType(forward, module))
        yield
