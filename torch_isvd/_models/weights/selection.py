"""Which weights are wanted, and which of them can safely be factored."""

import fnmatch
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._support.torch_private import has_hooks, own_buffers, own_parameters
from . import offloading
from .locations import WeightLocation, join

Patterns = Sequence[str] | str | None

ALREADY_FACTORED = "already factored"
TIED = "tied to another module"


def choose(names: Iterable[Sequence[str]], include: Patterns, exclude: Patterns) -> list[str]:
    """The first name of each layer, given all its names, that the glob patterns select.

    A pattern that matches a module selects everything inside it.
    """
    names = list(names)

    def matching(argument: str, patterns: Sequence[str] | str) -> set[str]:
        found: set[str] = set()
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            if not isinstance(pattern, str):
                raise TypeError(f"{argument} must be a list of glob patterns, got {pattern!r}")
            hits = {own[0] for own in names if any(_matches(name, pattern) for name in own)}
            if not hits:
                examples = ", ".join(own[0] for own in names[:4])
                raise ValueError(
                    f"{argument} pattern {pattern!r} matches no layer; names look like: {examples}"
                )
            found |= hits
        return found

    wanted = {own[0] for own in names} if include is None else matching("include", include)
    wanted -= set() if exclude is None else matching("exclude", exclude)
    if not wanted:
        raise ValueError("no linear, convolution or embedding layer is selected")
    return [own[0] for own in names if own[0] in wanted]


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or any(fnmatch.fnmatchcase(name, pattern + end) for end in ("", ".*"))


def is_known_stack(location: WeightLocation, include: Patterns) -> bool:
    """Whether its module's type, or the caller, says that a parameter is a stack of experts.

    The caller says so with a pattern that ends in the parameter's own name.
    """
    module = location.module
    if type(module).__module__.startswith("transformers."):
        counts = (x for name, x in vars(module).items() if "experts" in name and type(x) is int)
        if location.shape[0] in counts:
            return True
    patterns = [include] if isinstance(include, str) else include or ()
    return any(
        pattern.rpartition(".")[2] == location.attribute
        and any(_matches(name, pattern) for name in location.names)
        for pattern in patterns
    )


def memory_key(tensor: Tensor) -> tuple[object, ...]:
    """Equal for tensors that start at the same place in memory."""
    plain = type(tensor) in (Tensor, nn.Parameter) and not (tensor.is_meta or tensor.is_sparse)
    return (tensor.device, tensor.data_ptr()) if plain and tensor.numel() else (id(tensor),)


def obstacles(
    model: nn.Module, locations: Iterable[WeightLocation]
) -> dict[WeightLocation, str | None]:
    """For each weight, why factoring it could change what the model does; or `None`."""
    offloaded = offloading.offloaded_state(model)
    keys = {
        (module, name): memory_key(offloaded.get(join(path, name), tensor))
        for path, module in model.named_modules()
        for name, tensor in (own_parameters(module) | own_buffers(module)).items()
        if tensor is not None
    }
    owners = Counter(keys.values())
    shared = {place for place, key in keys.items() if owners[key] > 1}
    # Offloading to disk and building on the meta device hide the ties that transformers declares.
    for module in model.modules():
        for pair in vars(module).get("all_tied_weights_keys", {}).items():
            parts = [key.rpartition(".") for key in pair]
            found = [(_find(module, path), name) for path, _, name in parts]
            places = [(owner, name) for owner, name in found if owner is not None]
            if any(
                getattr(own_parameters(owner).get(name), "is_meta", 0) for owner, name in places
            ):
                shared.update(places)
    return {location: _obstacle(location, shared) for location in locations}


def _find(model: nn.Module, path: str) -> nn.Module | None:
    try:
        return model.get_submodule(path)
    except AttributeError:
        return None


def _obstacle(location: WeightLocation, shared: set[Any]) -> str | None:
    module, weight = location.module, own_parameters(location.module).get(location.attribute)
    if location.is_factored:
        return ALREADY_FACTORED
    if location.is_layer and not location.places:
        return "it is the model itself; wrap it in nn.Sequential"
    if any(part.startswith("lora_") for part in location.names[0].split(".")):
        return "it is part of an adapter"
    if parametrize.is_parametrized(module):
        return "has a parametrization"
    if location.is_layer and has_hooks(module):
        return "has hooks"
    if type(weight) is not nn.Parameter:
        return "its weight is not a plain parameter: it is quantized, sharded or not yet built"
    if reason := unfit_dtype(weight):
        return reason
    if location.is_layer and weight.ndim != 2 + len(getattr(module, "kernel_size", ())):
        return "its weight is flattened, as by sharding; compress the model before that"
    own = [location.attribute] if location.keeps_its_module else ["weight", "bias"]
    if any((module, name) in shared for name in own):
        return TIED
    if getattr(module, "max_norm", None) is not None:
        return "max_norm rewrites its rows"
    return None if weight.numel() else "its weight has no data"


def unfit_dtype(weight: Tensor) -> str | None:
    """Why a weight of this dtype cannot be factored; or `None`."""
    if weight.is_complex() or (weight.is_floating_point() and weight.itemsize > 1):
        return None
    return f"its weight is quantized ({weight.dtype}); compress the model before quantizing it"
