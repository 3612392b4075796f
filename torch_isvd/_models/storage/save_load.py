"""Saving a compressed model as one file, and loading it into a freshly built one."""

import math
import pathlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._files.checkpoints import read_state
from ..layers.factored import Factored
from ..tensor_store import TensorStore
from ..weights import offloading
from ..weights.locations import WeightLocation, find_weights, unwrapped
from ..weights.selection import obstacles
from ..weights.swapping import Model, Swaps
from . import file_format
from .file_format import Contents, Path, view_key
from .filling import fill, unsaved_buffers
from .state_names import (
    bias_keys,
    factors_in,
    fits,
    keys_to_save,
    placeholder,
    state_of,
    uncompiled,
)


def save(model: nn.Module, path: Path) -> None:
    """Write the model's state, factored layers included. The write is atomic."""
    model = unwrapped(model)
    contents, version = Contents(model.state_dict() | offloading.offloaded_state(model)), 1
    for location in (location for location in find_weights(model) if location.is_factored):
        version = version if isinstance(location.module, Factored) else 2
        for place, key in zip(location.paths, location.keys, strict=True):
            parts = keys_to_save(contents.tensors, location, place)
            factors = factors_in(
                {part: contents.tensors.pop(part) for part in parts}, location, place
            )
            assert factors is not None
            contents.factored[key] = factors, location.shape
            if biases := bias_keys(location, place):
                contents.tensors[biases[0]] = contents.tensors.pop(biases[1])
    file_format.write(_without_wrappers(contents), path, version=version)


def load(model: Model, path: Path) -> Model:
    """Turn a freshly built model into the one that was saved, in place, and return it.

    `path` is a file from `save`, or the file or folder that `save_pretrained` wrote. Tensors take
    the model's dtype and device, as in `load_state_dict`; those on the meta device go to the CPU.
    If the file is damaged, is of a newer version or does not fit the model, `ValueError` is raised
    and nothing is changed.
    """
    inner = unwrapped(model)
    if offloading.offloaded_state(inner):
        raise ValueError("an offloaded model cannot be filled; load it first, then offload it")
    locations = find_weights(inner)
    with torch.device("cpu"), torch.inference_mode(False), Swaps(TensorStore(math.inf)) as swaps:
        contents = _without_wrappers(_read(path, locations))
        state = _factor_like(inner, locations, contents, swaps)
        targets = inner.state_dict(keep_vars=True)
        state = _as_in_model(state, targets) | _left_out(inner, state, targets)
        _check_fit(targets, state, path)
        buffers = unsaved_buffers(inner, targets)
    with torch.no_grad():
        fill(inner, targets, state, buffers)
    return model


def _read(path: Path, locations: list[WeightLocation]) -> Contents:
    place = pathlib.Path(path)
    if place.is_dir() or place.name.endswith(".index.json"):
        contents = Contents(read_state(place))
    else:
        contents, is_ours = file_format.read(path)
        if is_ours:
            return contents
    for location in locations:  # A compressed model's own state dict.
        for place_name, key in zip(location.paths, location.keys, strict=True):
            if (factors := factors_in(contents.tensors, location, place_name)) is not None:
                contents.factored[key] = factors, location.shape if fits(location, factors) else ()
                if key in contents.tensors and contents.tensors[key].shape == placeholder().shape:
                    del contents.tensors[key]
    if not contents.factored:
        raise ValueError(
            f"{path} was not written by torch_isvd.save or torch-isvd compress, "
            "and has no factors for any layer of this model"
        )
    return contents


def _without_wrappers(contents: Contents) -> Contents:
    tensors = {uncompiled(name): value for name, value in contents.tensors.items()}
    return Contents(tensors, {uncompiled(name): value for name, value in contents.factored.items()})


def _as_in_model(state: Mapping[str, Tensor], targets: Mapping[str, Any]) -> dict[str, Tensor]:
    names = {uncompiled(name): name for name in targets}
    return {names.get(uncompiled(name), name): tensor for name, tensor in state.items()}


def _factor_like(
    model: nn.Module, locations: list[WeightLocation], contents: Contents, swaps: Swaps
) -> dict[str, Tensor]:
    """Factor the weights that the file has factored, and give its tensors the model's names."""
    state, reasons = dict(contents.tensors), obstacles(model, locations)
    owners = {
        uncompiled(key): (location, uncompiled(path))
        for location in locations
        for key, path in zip(location.keys, location.paths, strict=True)
    }
    dense = {uncompiled(name): tensor for name, tensor in model.state_dict().items()}
    for name, (factors, shape) in contents.factored.items():
        location, path = owners.get(name, (None, ""))
        if location is not None and location.shape == shape and fits(location, factors):
            if not location.is_factored and not reasons[location]:
                swaps.install(location, factors)
            if location.is_factored and (location.factors().order is None) == (
                factors.order is None
            ):
                state |= state_of(location, path, factors)
                if (biases := bias_keys(location, path)) and biases[0] in state:
                    state[biases[1]] = state.pop(biases[0])
                continue
        # A file made from a bare state dict may factor a weight that has to stay dense. The product
        # is formed only at a size that the model has; otherwise its shape is enough to refuse it.
        if name in dense and dense[name].shape == shape:
            state[name] = factors.product().reshape(shape)
        else:
            state[name] = torch.empty(shape or factors.shape, device="meta")
    return state


def _left_out(
    model: nn.Module, state: Mapping[str, Tensor], targets: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """What transformers leaves out of a file: tied weights, and tables that the model computes."""
    computed = set(getattr(model, "_keys_to_ignore_on_save", None) or ()) & targets.keys()
    found = {name: targets[name] for name in computed - state.keys() if not targets[name].is_meta}
    ties = getattr(model, "all_tied_weights_keys", {}).items()
    missing = {name: source for name, source in ties if name in targets and name not in state}
    return found | {name: state[source] for name, source in missing.items() if source in state}


def _check_fit(targets: Mapping[str, Tensor], tensors: Mapping[str, Tensor], path: Path) -> None:
    problems = [f"the model has no {name}" for name in tensors if name not in targets]
    filled: dict[Any, str] = {}
    for name in (name for name in tensors if name in targets):
        target, first = targets[name], filled.setdefault(view_key(targets[name]), name)
        if target.shape != tensors[name].shape:
            shapes = tuple(tensors[name].shape), tuple(target.shape)
            problems.append("{} is {} in the file and {} in the model".format(name, *shapes))
        elif tensors[first] is not tensors[name] and not torch.equal(tensors[first], tensors[name]):
            problems.append(f"{first} and {name} are tied in the model and differ in the file")
    problems += [f"the file has no {n}" for n, t in targets.items() if view_key(t) not in filled]
    if problems:
        more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise ValueError(
            f"{path} does not match this architecture: {'; '.join(problems[:3])}{more}"
        )
