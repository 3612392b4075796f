"""Putting factors into a model, and taking them out again."""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

from ..._support.precision import full_precision
from ..._support.torch_private import (
    PARAMETERS,
    AttentionOutput,
    move_hooks,
    own_modules,
    own_parameters,
)
from ..layers.base import Factored
from ..layers.factored import factored_type
from ..layers.factored_parameters import factor_parameter, restore_parameter
from ..layers.factors import Factors
from ..layers.pivoted import PivotedLinear
from ..layers.quantized import is_quantized
from ..report import warn
from ..tensor_store import Stored, TensorStore
from . import offloading
from .locations import WeightLocation, find_weights, unwrapped

Model = TypeVar("Model", bound=nn.Module)


@torch.inference_mode(False)  # Parameters made in inference mode could never be trained.
def install(location: WeightLocation, factors: Factors) -> None:
    """Put `factors` in the place of the location's dense weight, in its dtype and on its device."""
    module, keeps_module = location.module, location.keeps_its_module
    hooks = offloading.unhook(module)
    if keeps_module:
        like, order = getattr(module, location.attribute), factors.order
        order = None if order is None else order.to(like.device, torch.int32, copy=True)
        factors = factors.map(lambda factor: like.new_empty(factor.shape).copy_(factor.detach()))
        factor_parameter(module, location.attribute, Factors(factors.left, factors.right, order))
    else:
        kind = PivotedLinear if factors.order is not None else factored_type(module)
        assert kind is not None
        _place(location, kind.from_stored(module, factors))
    offloading.rehook(location.module, hooks, with_children=not keeps_module)


@torch.inference_mode(False)
def make_dense(location: WeightLocation) -> None:
    hooks = offloading.unhook(location.module)
    if isinstance(location.module, Factored):
        # If accelerate came after the factors, it has hooked each of their two layers.
        inner = [offloading.unhook(child) for child in location.module.children()]
        hooks = inner[0] or hooks
        layer = location.module.dense_shell()
        layer.weight = location.module.dense_parameter()
        if any(isinstance(parent, nn.MultiheadAttention) for parent, _ in location.places):
            layer.__class__ = AttentionOutput  # As it was built.
        move_hooks(location.module, layer)
        _place(location, layer)
    else:
        with full_precision(location.factors().right.device):
            restore_parameter(location.module, location.attribute)
    offloading.rehook(location.module, hooks, with_children=False)


def decompress(model: Model) -> Model:
    """Make every factored layer dense again, in place, and return the model.

    The outputs stay those of the compressed model. It can then be saved for, or exported to, a
    runtime that does not know torch_isvd.

    Args:
        model: a module with factored layers or parameters anywhere inside it.

    Returns:
        `model` itself. Each weight has its original shape, and is the product of its factors.

    Example:
        >>> from torch_isvd.nn import LowRankLinear
        >>> decompress(nn.Sequential(LowRankLinear(30, 20, rank=2)))[0]
        Linear(in_features=30, out_features=20, bias=True)
    """
    if isinstance(unwrapped(model), Factored):
        raise TypeError("a factored layer cannot be replaced in place; call its to_dense()")
    locations = [location for location in find_weights(model) if location.is_factored]
    for location in locations:
        _check_no_adapter(location)
    layers = [x.module for x in locations if isinstance(x.module, Factored)]
    was_quantized = any(layer.has_quantized_factors() for layer in layers)
    for location in locations:
        make_dense(location)
    if was_quantized:
        _forget_quantizer(unwrapped(model))
    return model


def _forget_quantizer(model: nn.Module) -> None:
    """`save_pretrained` would otherwise declare the dense weights to be quantized."""
    if (quantizer := getattr(model, "hf_quantizer", None)) is None:
        return
    layers = (x for x in model.modules() if isinstance(x, nn.Linear))
    if any(map(is_quantized, layers)) or not hasattr(quantizer, "remove_quantization_config"):
        warn(
            "the factored layers are now dense and not quantized, but the model's config still "
            "says that they are, so a saved copy would not load; decompress a model that was "
            "loaded without quantization"
        )
    else:
        quantizer.remove_quantization_config(model)


def _check_no_adapter(location: WeightLocation) -> None:
    if any(hasattr(child, "base_layer") for child in location.module.children()):
        raise ValueError(
            f"{location.names[0]} has adapters on its factors; merge them first with "
            "merge_and_unload()"
        )


def _place(location: WeightLocation, module: nn.Module) -> None:
    location.module = module
    for parent, name in location.places:
        own_modules(parent)[name] = module


class Swaps:
    """Installs factors in dense weights' places. If the `with` block fails, all is put back.

    The dense weights are kept in `store`, so they need not stay in memory beside their factors.
    """

    def __init__(self, store: TensorStore) -> None:
        self._store = store
        self._states: dict[nn.Module, tuple[type, dict[str, Any]]] = {}
        self._weights: list[tuple[WeightLocation, nn.Module, Stored | None]] = []
        self._at_the_end: list[Callable[[], None]] = []

    def __enter__(self) -> "Swaps":
        return self

    def install(self, location: WeightLocation, factors: Factors) -> None:
        module, name = location.module, location.attribute
        if module not in self._states:
            state = {k: copy.copy(v) if type(v) is dict else v for k, v in vars(module).items()}
            self._states[module] = type(module), state
        if (hook := offloading.offloading_hook(module)) is not None:
            self._at_the_end.append(functools.partial(offloading.forget, hook, name))
        weight = own_parameters(module)[name]
        stored = None if weight.is_meta else self._store.put(weight)
        self._weights.append((location, module, stored))
        if stored is not None:
            self._states[module][1][PARAMETERS][name] = None
        install(location, factors)
        if location.module is not module and (stored is None or not stored.in_memory):
            own_parameters(module)[name] = None

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if error is None:
            for action in self._at_the_end:
                action()
            return
        for module, (kind, state) in self._states.items():
            module.__class__ = kind
            vars(module).clear()
            vars(module).update(state)
        for location, module, stored in self._weights:
            _place(location, module)
            if stored is not None:
                own_parameters(module)[location.attribute] = stored.get()
