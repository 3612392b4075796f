"""Letting peft's LoRA adapt a factored weight as it would the dense one."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

from torch import nn

from ..._support.torch_private import own_parameters
from ..layers.base import Factored
from ..layers.factored_parameters import factored_shapes, substituted
from ..layers.weight_view import lazy_weights
from ..report import warn
from ..weights.locations import find_weights
from ..weights.swapping import make_dense
from .patching import Replacements, taking


def patch_lora(module: Any) -> Replacements:
    tuner = module.LoraModel
    create = taking(tuner._create_new_module, "lora_config", "adapter_name", "target")
    prepare = taking(tuner._prepare_model, "self", "peft_config", "model")
    replacements: Replacements = [
        (tuner, "_create_new_module", staticmethod(_creating(create))),
        (tuner, "_prepare_model", _preparing(prepare)),
    ]
    if wrapper := getattr(module, "ParamWrapper", None):  # Older releases adapt only layers.
        inject = taking(tuner._inject_parameters, "self", "peft_config", "model")
        activate = taking(wrapper._activate_lora, "self", "active_adapters")
        replacements.append((tuner, "_inject_parameters", _injecting(inject)))
        replacements.append((wrapper, "_activate_lora", _activating(activate)))
    return replacements


def patch_conversion(module: Any) -> Replacements:
    resolve = taking(module._resolve_string_target_modules, "peft_config", "model")
    return [(module, "_resolve_string_target_modules", _resolving(resolve))]


def _creating(create: Any) -> Any:
    @functools.wraps(create)
    def create_new_module(
        lora_config: Any, adapter_name: str, target: Any, *args: Any, **keywords: Any
    ) -> Any:
        # The user may have registered a LoRA layer of their own for this class.
        is_custom = isinstance(target, tuple(getattr(lora_config, "_custom_modules", None) or ()))
        if isinstance(target, nn.MultiheadAttention) and not is_custom:
            _make_attention_dense(target)
        if not isinstance(target, Factored) or is_custom:
            return create(lora_config, adapter_name, target, *args, **keywords)
        # peft chooses and sizes its layer by the target's class, so it is shown a dense one.
        # Merging needs nothing more: it adds to `weight`, which passes that on to the factors.
        shell = target.dense_shell()
        del shell.weight
        vars(shell)["weight"] = target.weight
        adapted = create(lora_config, adapter_name, shell, *args, **keywords)
        adapted.base_layer = target
        return adapted

    return create_new_module


def _make_attention_dense(attention: nn.Module) -> None:
    if locations := [location for location in find_weights(attention) if location.is_factored]:
        warn(
            "an nn.MultiheadAttention is dense again, because peft replaces its weights on each "
            "call; compress can factor it anew after merging"
        )
    for location in locations:
        make_dense(location)


def _preparing(prepare: Any) -> Any:
    """Make "all-linear" mean the dense model's linear layers, and not the factors inside them."""

    @functools.wraps(prepare)
    def prepare_model(tuner: Any, peft_config: Any, model: Any, *args: Any, **more: Any) -> Any:
        result = prepare(tuner, peft_config, model, *args, **more)
        if any(isinstance(module, Factored) for module in model.modules()):
            tuners = importlib.import_module("peft.tuners.tuners_utils")
            with _layers_shown_dense(model):
                tuners._maybe_include_all_linear_layers(peft_config, model)
        return result

    return prepare_model


def _resolving(resolve: Any) -> Any:
    """For a mixture of experts, peft turns "all-linear" or a regex into names at the start."""

    @functools.wraps(resolve)
    def resolve_targets(peft_config: Any, model: Any, *args: Any, **keywords: Any) -> Any:
        if peft_config.peft_type != "LORA":
            return resolve(peft_config, model, *args, **keywords)
        with _layers_shown_dense(model), _parameters_listed(model):
            return resolve(peft_config, model, *args, **keywords)

    return resolve_targets


def _injecting(inject: Any) -> Any:
    @functools.wraps(inject)
    def inject_parameters(tuner: Any, peft_config: Any, model: Any, *args: Any, **more: Any) -> Any:
        with _parameters_listed(model):
            return inject(tuner, peft_config, model, *args, **more)

    return inject_parameters


@contextlib.contextmanager
def _layers_shown_dense(model: nn.Module) -> Iterator[None]:
    """In this block each factored layer is replaced by a dense one without data."""
    with contextlib.ExitStack() as stack:
        for name, layer in list(model.named_modules()):
            if name and isinstance(layer, Factored):
                stack.callback(model.set_submodule, name, layer)
                model.set_submodule(name, layer.dense_shell())
        yield


@contextlib.contextmanager
def _parameters_listed(model: nn.Module) -> Iterator[None]:
    """In this block `named_parameters`, where peft looks, lists factored ones such as experts."""
    with contextlib.ExitStack() as stack, lazy_weights():
        for module in model.modules():
            for name in factored_shapes(module):
                own_parameters(module)[name] = getattr(module, name)
                stack.callback(own_parameters(module).pop, name)
        yield


def _activating(activate: Any) -> Any:
    """peft adapts a parameter by a parametrization, which a factored one cannot take."""

    @contextlib.contextmanager
    def activate_lora(
        wrapper: Any, active_adapters: list[str], *args: Any, **keywords: Any
    ) -> Iterator[Any]:
        module, name = wrapper.get_base_layer(), wrapper.parameter_name
        if name in factored_shapes(module):
            changes = (wrapper.get_delta_weight(x) for x in active_adapters if x in wrapper.lora_A)
            active = substituted(module, name, sum(changes, getattr(module, name)))
        else:
            active = activate(wrapper, active_adapters, *args, **keywords)
        with active as entered:
            yield entered

    return activate_lora
