"""The names that a factored weight's parts have in the model's state dict."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.torch_private import COMPILED_MODULE
from ..layers.base import Factored
from ..layers.factored import factored_type
from ..layers.factored_parameters import parameter_state
from ..layers.factors import Factors
from ..layers.pivoted import PivotedLinear
from ..layers.placeholders import is_placeholder
from ..weights.locations import WeightLocation, find_weights, join
from .file_format import checked

# bitsandbytes adds `weight.absmax`, `SCB` and the like, and torchao writes `_weight_qdata`.
_LAYER_PART = re.compile(r"((?P<path>.*)\.)?(?P<part>(first|second)\.(_?weight.*|bias|SCB))")
_BIASES = ("bias", "second.bias", "offset")


def state_of(location: WeightLocation, path: str, factors: Factors) -> dict[str, Tensor]:
    """`factors` as the state dict names them, for a factored location whose module is at `path`."""
    if isinstance(location.module, Factored):
        state = location.module.state_of(factors)
    else:
        state = parameter_state(location.attribute, factors)
    return {join(path, key): value for key, value in state.items()}


def keys_to_save(state: Mapping[str, Tensor], location: WeightLocation, path: str) -> list[str]:
    """The names of a factored location's parts. Raises if `state` lacks one of them."""
    if isinstance(location.module, Factored):  # Listing them must not dequantize the factors.
        keys = [join(path, f"{part}.weight") for part in ("first", "second")]
        keys += [join(path, "order")] if isinstance(location.module, PivotedLinear) else []
    else:
        keys = list(state_of(location, path, location.factors()))
    if not all(key in state for key in keys):
        raise ValueError(
            f"{path} has a parametrization or an adapter, or is pruned; remove that first"
        )
    return keys


def uncompiled(name: str) -> str:
    """`name` without what `torch.compile` adds, when it wraps the model or parts of it."""
    return name.replace(f"{COMPILED_MODULE}.", "")


def bias_keys(location: WeightLocation, path: str) -> tuple[str, str] | None:
    """The bias's name in the dense model and in the factored one, if they differ."""
    if not isinstance(location.module, Factored) or location.module.bias is None:
        return None
    return join(path, "bias"), join(path, location.module.bias_key)


def factors_in(state: Mapping[str, Tensor], location: WeightLocation, path: str) -> Factors | None:
    """The location's factors in a compressed model's state dict; `None` if it is dense there."""
    own = [join(path, f"{location.attribute}_{part}") for part in ("left", "right", "order")]
    layer = [join(path, key) for key in ("second.weight", "first.weight", "order")]
    keys = layer if location.is_layer and layer[1] in state else own
    if keys[1] not in state:
        return None
    name, order = join(path, location.attribute), state.get(keys[2])
    try:
        left, right = state[keys[0]], state[keys[1]]
        if keys is own:
            return checked(name, Factors(left, right, order))
        if order is not None:
            return checked(name, Factors(left[None], right[None], order[None], location.transposed))
        like = location.module
        if not isinstance(like, Factored):
            like = factored_type(like)._like(like, 1)  # type: ignore[union-attr]
        return checked(name, like.factors_in(right, left))
    except (KeyError, RuntimeError, IndexError):
        raise ValueError(f"the factors of {name} are incomplete or do not fit it") from None


def fits(location: WeightLocation, factors: Factors) -> bool:
    """Whether the location can hold these factors as they are."""
    if len(location.shape) < 2 or factors.shape != location.matrix_shape:
        return False
    return factors.order is None or (
        location.can_pivot and factors.by_columns == location.pivots_columns
    )


def dense_names(model: nn.Module) -> set[str]:
    """The names in the model's state dict, and those that it would have if it were dense."""
    names = set(model.state_dict())
    for location in find_weights(model):
        names.update(location.keys)
        names.update(keys[0] for path in location.paths if (keys := bias_keys(location, path)))
    return names


def put_factors(
    state: dict[str, Any], location: WeightLocation, path: str, factors: Factors
) -> None:
    """Add `factors` to `state` as the factored location names them, and rename its bias too."""
    state |= state_of(location, path, factors)
    if (biases := bias_keys(location, path)) and biases[0] in state:
        state[biases[1]] = state.pop(biases[0])


@dataclass(frozen=True)
class SavedWeight:
    """A factored weight in a state dict, whose values are tensors or unread safetensors slices."""

    path: str
    attribute: str
    parts: tuple[str, ...]
    """The names of its tensors after `path`, with the bias and the placeholder if there are any."""

    @property
    def key(self) -> str:
        return join(self.path, self.attribute)

    @property
    def is_layer(self) -> bool:
        """Whether it was saved from a factored layer, and not from inside its own module."""
        return f"{self.attribute}_right" not in self.parts

    @property
    def is_quantized(self) -> bool:
        """Quantizers store scales beside each weight, or all of it under names of their own."""
        plain = ("first.weight", "second.weight", "second.bias")
        return any("." in part and part not in plain for part in self.parts)

    def read(self, state: Mapping[str, Any], *, on_meta: bool = False) -> dict[str, Tensor]:
        """Its tensors. Slices stay unread if `on_meta`, except an order, which is checked."""
        tensors = {}
        for key in (join(self.path, part) for part in self.parts):
            if isinstance(stored := state[key], Tensor):
                tensors[key] = stored
            elif on_meta and not key.endswith("order"):
                tensors[key] = torch.empty(stored.get_shape(), device="meta")
            else:
                tensors[key] = stored[...]
        return tensors

    def remove(self, state: dict[str, Any]) -> None:
        """Take it out of `state`, and leave its bias under the dense layer's name."""
        for part in self.parts:
            value = state.pop(join(self.path, part))
            if part in _BIASES:
                state[join(self.path, "bias")] = value

    def take_as(self, key: str, state: dict[str, Any]) -> dict[str, Any]:
        """Take it out of `state`, and return it as it would be stored for the weight `key`."""
        path, _, attribute = key.rpartition(".")
        names = (
            attribute + part.removeprefix(self.attribute)
            if part.startswith(self.attribute)
            else part
            for part in self.parts
        )
        values = [state.pop(join(self.path, part)) for part in self.parts]
        return {join(path, name): value for name, value in zip(names, values, strict=True)}

    def make_dense(self, state: dict[str, Any]) -> None:
        weight = self.product(state)
        self.remove(state)
        state[self.key] = weight

    def product(self, state: Mapping[str, Any], *, on_meta: bool = False) -> Tensor:
        """The dense weight, where no layer of the model says what shape it has."""
        if self.is_quantized:
            raise ValueError(f"the model has no layer for the quantized factors of {self.key}")
        tensors = self.read(state, on_meta=on_meta)
        parts = {part: tensors[join(self.path, part)] for part in self.parts}
        parts = {part: x.to("meta") for part, x in parts.items()} if on_meta else parts
        if not self.is_layer:
            pair = (parts[f"{self.attribute}_{side}"] for side in ("left", "right"))
            factors = Factors(next(pair), next(pair), parts.get(f"{self.attribute}_order"))
            product = checked(self.key, factors).product()
            is_matrix = len(product) == 1 or self.attribute == "in_proj_weight"
            return product.flatten(0, 1) if is_matrix else product
        first, second, order = parts["first.weight"], parts["second.weight"], parts.get("order")
        if first.ndim == 2 and len(first) != second.shape[1]:  # An embedding.
            return first @ second.T
        groups = len(first) // second.shape[1]
        left, right = (x.flatten(1).unflatten(0, (groups, -1)) for x in (second, first))
        factors = checked(self.key, Factors(left, right, None if order is None else order[None]))
        return factors.product().reshape(-1, *first.shape[1:])


def saved_weights(state: Mapping[str, Any]) -> dict[str, SavedWeight]:
    """The factored weights in a compressed model's own state dict, by their dense names."""
    found: dict[tuple[str, str], list[str]] = defaultdict(list)
    for key in state:
        if match := _LAYER_PART.fullmatch(key):
            found[match["path"] or "", "weight"].append(match["part"])
        elif key.endswith("_right") and f"{key.removesuffix('_right')}_left" in state:
            path, _, name = key.removesuffix("_right").rpartition(".")
            found[path, name] += [f"{name}_left", f"{name}_right"]
    weights = {}
    for (path, name), parts in found.items():
        key = join(path, name)
        # A dense weight beside them means that the parts' names are a coincidence.
        is_factored = is_placeholder(state[key]) if key in state else len(parts) >= 2
        if not is_factored:
            continue
        is_layer = f"{name}_right" not in parts
        more = [name, "order", "offset"] if is_layer else [name, f"{name}_order"]
        more += ["bias"] if name == "weight" else []
        parts += [part for part in more if join(path, part) in state]
        weights[key] = SavedWeight(path, name, tuple(parts))
    return weights
