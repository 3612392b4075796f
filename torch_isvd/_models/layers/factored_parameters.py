"""Factoring one parameter of a module that must keep its own class and `forward`.

The parameter `w` becomes `w_left`, `w_right` and, if pivoted, the buffer `w_order`. As in
`torch.nn.utils.parametrize`, the module's class becomes a subclass in which `w` is their product.
"""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.torch_private import own_parameters
from .factors import Factors
from .placeholders import save_with_placeholders
from .weight_view import FactorAccess, check_assignment, lazy_weights, weight_view


def factored_shapes(module: nn.Module) -> dict[str, tuple[int, ...]]:
    """The dense shape of each of the module's own factored parameters."""
    return vars(module).get("_factored_shapes", {})


def factor_parameter(module: Any, name: str, factors: Factors) -> None:
    """Store the dense parameter `name` as `factors`, which are already of its dtype and device."""
    dense = own_parameters(module).pop(name)
    _set_shapes(module, factored_shapes(module) | {name: tuple(dense.shape)})
    for key, value in parameter_state(name, factors).items():
        if value is factors.order:
            module.register_buffer(key, value)
        else:
            module.register_parameter(key, nn.Parameter(value.contiguous(), dense.requires_grad))


def restore_parameter(module: Any, name: str) -> None:
    """Make the parameter `name` dense again."""
    factors, shapes = parameter_factors(module, name), dict(factored_shapes(module))
    dense = factors.map(Tensor.detach).product().reshape(shapes.pop(name))
    for key in parameter_state(name, factors):
        delattr(module, key)
    _set_shapes(module, shapes)
    module.register_parameter(name, nn.Parameter(dense, factors.right.requires_grad))


def parameter_factors(module: nn.Module, name: str) -> Factors:
    left, right = getattr(module, f"{name}_left"), getattr(module, f"{name}_right")
    return Factors(left, right, getattr(module, f"{name}_order", None))


def parameter_state(name: str, factors: Factors) -> dict[str, Tensor]:
    """`factors` under the names that the module's state dict gives them."""
    state = {f"{name}_left": factors.left, f"{name}_right": factors.right}
    return state if factors.order is None else state | {f"{name}_order": factors.order}


def overwrite(module: nn.Module, state: dict[str, Tensor]) -> None:
    """Give the module's tensors new values of any shape, keeping the objects."""
    for key, value in state.items():
        path, _, name = key.rpartition(".")
        tensor = getattr(module.get_submodule(path), name)
        tensor.data, tensor.grad = value.to(tensor).contiguous(), None


def _set_shapes(module: Any, shapes: dict[str, tuple[int, ...]]) -> None:
    base = type(module).__base__ if factored_shapes(module) else type(module)
    vars(module).pop("_factored_shapes", None)
    module.__class__ = _subclass(base, tuple(sorted(shapes))) if shapes else base
    if shapes:
        module._factored_shapes = shapes


def _new_factored_module(base: type, names: tuple[str, ...]) -> Any:
    """An empty module for `pickle` to fill. Pickles hold this function's name."""
    return object.__new__(_subclass(base, names))


@functools.cache
def _subclass(base: Any, names: tuple[str, ...]) -> Any:
    """The subclass of `base` in which the parameters `names` are products of their factors."""

    @functools.wraps(base.forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return base.forward(self, *args, **kwargs)
        with lazy_weights():
            return plain_forward(self, base)(self, *args, **kwargs)

    def set_attribute(self: Any, name: str, value: Any) -> None:
        if name in names:
            check_assignment(value, _access(self, name))
        else:
            base.__setattr__(self, name, value)

    def reduce(self: Any, protocol: int) -> Any:
        return _new_factored_module, (base, names), self.__getstate__()

    def weight(name: str) -> property:
        return property(lambda self: _view(self, name))  # PyTorch 2.9 cannot compile a partial.

    members = {name: weight(name) for name in names}
    methods = {"forward": forward, "__setattr__": set_attribute, "__reduce_ex__": reduce}
    kind = type(base.__name__, (base,), {**members, **methods, "__module__": base.__module__})
    save_with_placeholders(kind, lambda self: {x: parameter_factors(self, x).rank for x in names})
    return kind


def plain_forward(module: nn.Module, kind: Any) -> Any:
    """`kind.forward`; for transformers' experts, the loop that uses one expert at a time.

    Their default is a fused product, which needs all the dense weights at once.
    """
    is_experts = hasattr(module, "has_gate") and hasattr(module, "is_transposed")
    return inspect.unwrap(kind.forward) if is_experts else kind.forward


@contextlib.contextmanager
def substituted(module: nn.Module, name: str, weight: Tensor) -> Iterator[None]:
    """In this block the factored parameter `name` reads as `weight`."""
    vars(module)[name] = weight
    try:
        yield
    finally:
        vars(module).pop(name, None)


def _view(module: nn.Module, name: str) -> Tensor:
    if name in vars(module):
        return vars(module)[name]
    return weight_view(_access(module, name), module._factored_shapes[name])  # type: ignore[index, arg-type]


def _access(module: nn.Module, name: str) -> FactorAccess:
    return FactorAccess(
        lambda: parameter_factors(module, name),
        lambda factors: overwrite(module, parameter_state(name, factors)),
        (getattr(module, f"{name}_left"), getattr(module, f"{name}_right")),
    )
