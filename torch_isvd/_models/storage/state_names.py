"""Between a factored weight and the names that its parts have in the model's state dict."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..._support.torch_private import COMPILED_MODULE
from ..layers.factored import Factored, factored_type
from ..layers.factored_parameters import parameter_state
from ..layers.factors import Factors
from ..weights.locations import WeightLocation, join
from .file_format import checked


def state_of(location: WeightLocation, path: str, factors: Factors) -> dict[str, Tensor]:
    """`factors` as the state dict names them, for a factored location whose module is at `path`."""
    if isinstance(location.module, Factored):
        state = location.module.state_of(factors)
    else:
        state = parameter_state(location.attribute, factors)
    return {join(path, key): value for key, value in state.items()}


def keys_to_save(state: Mapping[str, Tensor], location: WeightLocation, path: str) -> list[str]:
    """The names of a factored location's parts, all of which `state` must have to be loaded again."""
    keys = list(state_of(location, path, location.factors()))
    if not all(key in state for key in keys):
        raise ValueError(
            f"{path} has a parametrization or an adapter, or is pruned; remove that first"
        )
    return keys


def uncompiled(name: str) -> str:
    """Without what `torch.compile` adds to a name, for the model or for parts of it."""
    return name.replace(f"{COMPILED_MODULE}.", "")


def bias_keys(location: WeightLocation, path: str) -> tuple[str, str] | None:
    """The bias's name in the dense model and in the factored one, if they differ."""
    if not isinstance(location.module, Factored) or location.module.bias is None:
        return None
    return join(path, "bias"), join(path, location.module.bias_key)


def factors_in(state: Mapping[str, Tensor], location: WeightLocation, path: str) -> Factors | None:
    """The location's factors in a factored model's state dict; `None` if it has the weight dense."""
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


def placeholder() -> Tensor:
    """What `save_pretrained` stores under a factored weight's own name.

    Its shape is wrong for any weight, so a reader that does not know the factors fails. If the name
    were missing, transformers would fill the weight at random.
    """
    return torch.zeros(1, device="cpu")
