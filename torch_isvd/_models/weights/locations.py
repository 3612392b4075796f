"""The weights of a model that can be factored, and where they sit."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from ..._support.precision import working_dtype
from ..._support.torch_private import COMPILED_MODULE, own_modules, own_parameters
from ..layers.base import Factored
from ..layers.factored import factored_type, is_transposed
from ..layers.factored_parameters import factored_shapes, parameter_factors
from ..layers.factors import Factors
from . import offloading

_HARMLESS_METHODS = {"__init__", "__repr__", "extra_repr", "reset_parameters"}
_LIBRARY_LAYERS = ("torch.nn.modules", "transformers.pytorch_utils", "builtins")
_ATTENTION_WEIGHTS = ("in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight")
_EXPERTS = re.compile("expert|moe", re.IGNORECASE)


@dataclass(eq=False)
class WeightLocation:
    """One weight, dense or factored: `module.<attribute>`."""

    module: Any
    attribute: str
    is_layer: bool
    """Whether the module is a linear, convolution or embedding layer, and this its weight."""
    paths: list[str] = field(default_factory=list)
    """Every name that the module has in the model."""
    places: list[tuple[nn.Module, str]] = field(default_factory=list)
    """Each parent that holds the module, and under what name."""
    subtracted: Callable[[], Tensor] | None = None
    """Gives an approximation of the weight. If it is set, their difference is what is factored."""

    @property
    def keys(self) -> list[str]:
        """The weight's names in the dense model's state dict."""
        return [join(path, self.attribute) for path in self.paths]

    @property
    def names(self) -> list[str]:
        """The names that reports and patterns use."""
        return self.paths if self.is_layer else self.keys

    @property
    def is_factored(self) -> bool:
        return isinstance(self.module, Factored) or self.attribute in factored_shapes(self.module)

    @property
    def is_stack(self) -> bool:
        """Whether the weight may hold one matrix for each expert. `selection.py` looks closer."""
        return not self.is_layer and len(self.shape) == 3

    @property
    def is_table(self) -> bool:
        """Whether the weight is an embedding's."""
        return getattr(self.module, "dense_type", None) is nn.Embedding or isinstance(
            self.module, nn.Embedding
        )

    @property
    def can_pivot(self) -> bool:
        return not self.is_layer or (len(self.shape) == 2 and not self.is_table)

    @property
    def keeps_its_module(self) -> bool:
        """Whether the weight is factored inside its module, which a factored layer cannot mimic."""
        if isinstance(self.module, Factored):
            return False
        if not self.is_layer or self.is_factored or offloading.has_own_forward(self.module):
            return True
        state = dict(self.module.named_parameters()) | dict(self.module.named_buffers())
        return _adds_methods(type(self.module)) or bool(set(state) - {"weight", "bias"})

    @property
    def transposed(self) -> bool:
        """Whether the weight is known to be stored as (inputs, outputs)."""
        if isinstance(self.module, Factored):
            return self.module.transposed
        return is_transposed(self.module)

    @property
    def pivots_columns(self) -> bool:
        """A pivoted layer chooses among its outputs, whichever way its weight is stored."""
        return self.transposed and not self.keeps_its_module

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the dense weight; empty if it is not stored, as under a parametrization."""
        if isinstance(self.module, Factored):
            return self.module.weight_shape
        stored = own_parameters(self.module).get(self.attribute)
        if stored is None or nn.parameter.is_lazy(stored):
            return factored_shapes(self.module).get(self.attribute, ())
        return tuple(stored.shape)

    @property
    def matrix_shape(self) -> tuple[int, int, int]:
        """The weight as `(groups, rows, columns)`."""
        rows, *rest = self.shape
        if self.is_stack:
            return rows, rest[0], rest[1]
        groups = getattr(self.module, "groups", 1) if len(rest) > 1 else 1
        groups = 3 if self.attribute == "in_proj_weight" else groups  # Query, key and value.
        return groups, rows // groups, math.prod(rest)

    @property
    def parameters(self) -> list[nn.Parameter]:
        """What the report counts with this weight: all of a layer, or else it and its bias."""
        if self.is_layer:
            return list(self.module.parameters())
        own = self.module.named_parameters(recurse=False)
        names = [self.attribute + end for end in ("", "_left", "_right", "_bias")]
        return [x for name, x in own if name in (*names, self.attribute.replace("weight", "bias"))]

    def matrices(self) -> Tensor:
        """The dense weight as `(groups, rows, columns)`, fetched if it is offloaded."""
        weight = offloading.fetch(self.module, self.attribute).detach()
        weight = weight.to(offloading.device_of(self.module, weight))
        if self.subtracted is not None:
            weight = weight.to(working_dtype(weight.dtype))
            weight = weight - self.subtracted().to(weight)
        return weight.reshape(self.matrix_shape)

    def factors(self) -> Factors:
        if isinstance(self.module, Factored):
            return self.module.stored()
        return parameter_factors(self.module, self.attribute)


def join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def unwrapped(model: Any) -> nn.Module:
    """The model inside `torch.compile`'s wrapper."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    inner = own_modules(model).get(COMPILED_MODULE)
    return model if inner is None else inner


def find_weights(model: nn.Module) -> list[WeightLocation]:
    """Every weight that is factored, or that a saved model may have in factors."""
    locations: dict[tuple[nn.Module, str], WeightLocation] = {}

    def visit(module: nn.Module, path: str, place: list[tuple[nn.Module, str]]) -> None:
        for attribute, is_layer in _weights_of(module, path):
            location = locations.setdefault(
                (module, attribute), WeightLocation(module, attribute, is_layer)
            )
            location.paths.append(path)
            location.places += place
        for name, child in own_modules(module).items():
            if child is not None and not isinstance(module, Factored):
                visit(child, join(path, name), [(module, name)])

    visit(model, "", [])
    return list(locations.values())


def _weights_of(module: nn.Module, path: str) -> Iterator[tuple[str, bool]]:
    if isinstance(module, Factored) or factored_type(module):
        yield "weight", True
        return
    factored = factored_shapes(module)
    yield from ((name, False) for name in factored)
    parts = {f"{name}_{side}" for name in factored for side in ("left", "right")}
    hints = " ".join([path, type(module).__name__, *vars(module)])
    is_library = type(module).__module__.startswith("torch.nn.modules")
    for name, weight in own_parameters(module).items():
        if weight is None or nn.parameter.is_lazy(weight) or name in parts:
            continue
        is_attention = isinstance(module, nn.MultiheadAttention) and name in _ATTENTION_WEIGHTS
        is_stack = weight.ndim == 3 and not is_library and _EXPERTS.search(f"{hints} {name}")
        if is_attention or is_stack:
            yield name, False


def _adds_methods(kind: type) -> bool:
    """Whether a layer's subclass has behaviour of its own, which a factored layer would lose."""
    own = (base for base in kind.__mro__ if not base.__module__.startswith(_LIBRARY_LAYERS))
    members = ((name, value) for base in own for name, value in vars(base).items())
    return any(
        (callable(value) or isinstance(value, property)) and name not in _HARMLESS_METHODS
        for name, value in members
    )
