"""Saving a compressed model as one file, and loading it into a freshly built one."""

import math
import pathlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._files.checkpoints import read_state
from ..layers.base import Factored
from ..tensor_store import TensorStore
from ..weights import offloading
from ..weights.locations import WeightLocation, find_weights, join, unwrapped
from ..weights.selection import obstacles
from ..weights.swapping import Model, Swaps
from . import file_format
from .file_format import Contents, Path, view_key
from .filling import fill, unsaved_buffers
from .renaming import renamings
from .state_names import (
    bias_keys,
    dense_names,
    factors_in,
    fits,
    keys_to_save,
    put_factors,
    saved_weights,
    uncompiled,
)


def save(model: nn.Module, path: Path) -> None:
    """Write a model's state, factored weights included, as one safetensors file.

    The write is atomic: after an error, a file that was at `path` is unchanged.

    Args:
        model: the model, which may be compiled or offloaded.
        path: the file to write. `load` reads it.

    Raises:
        ValueError: if factors are quantized or pruned, or have an adapter or a parametrization.

    Example:
        >>> import os, tempfile
        >>> model = nn.Sequential(LowRankLinear(30, 20, rank=2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(model, f"{folder}/small.safetensors")
        ...     os.listdir(folder)
        ['small.safetensors']
    """
    model = unwrapped(model)
    contents, version = Contents(model.state_dict() | offloading.offloaded_state(model)), 1
    for location in (location for location in find_weights(model) if location.is_factored):
        if isinstance(location.module, Factored) and location.module.has_quantized_factors():
            raise ValueError(
                f"the factors of {location.names[0]} are quantized, and this file cannot hold "
                "them; use save_pretrained, or torch.save(model.state_dict(), path)"
            )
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

    Tensors take the model's dtype and device, as in `load_state_dict`; those on the meta device go
    to the CPU. Layers that transformers has renamed since the file was saved are found.

    Args:
        model: a model of the saved one's architecture, as it was before `compress`.
        path: a file from `save`, or the file or folder that `save_pretrained` wrote.

    Returns:
        `model`, with the saved model's factored layers and values.

    Raises:
        ValueError: if the file is damaged, is of a newer version or does not fit the model. The
            model is then unchanged.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(nn.Sequential(LowRankLinear(30, 20, rank=2)), f"{folder}/small.safetensors")
        ...     model = load(nn.Sequential(nn.Linear(30, 20)), f"{folder}/small.safetensors")
        >>> model[0].rank
        2
    """
    inner = unwrapped(model)
    if offloading.offloaded_state(inner):
        raise ValueError("an offloaded model cannot be filled; load it first, then offload it")
    locations = find_weights(inner)
    with torch.device("cpu"), torch.inference_mode(False), Swaps(TensorStore(math.inf)) as swaps:
        contents = _read(path, inner, locations)
        state = _factor_like(inner, locations, contents, swaps)
        targets = inner.state_dict(keep_vars=True)
        state = _as_in_model(state, targets) | _left_out(inner, state, targets)
        _check_fit(targets, state, path)
        buffers = unsaved_buffers(inner, targets)
    with torch.no_grad():
        fill(inner, targets, state, buffers)
    return model


def _read(path: Path, model: nn.Module, locations: list[WeightLocation]) -> Contents:
    """The file's contents, under the names that the dense model has today."""
    place = pathlib.Path(path)
    if place.is_dir() or place.name.endswith(".index.json"):
        contents, is_ours = Contents(read_state(place)), False
    else:
        contents, is_ours = file_format.read(path)
    contents, names = _without_wrappers(contents), set(map(uncompiled, dense_names(model)))
    saved = {} if is_ours else saved_weights(contents.tensors)
    if any(weight.is_quantized and weight.key in names for weight in saved.values()):
        raise ValueError(f"the factors in {path} are quantized; load it with from_pretrained")
    parts = {join(weight.path, part) for weight in saved.values() for part in weight.parts}
    is_current = {*contents.tensors.keys() - parts, *contents.factored, *saved} <= names
    rules = [] if is_current else list(renamings(model))
    if not is_ours:  # A compressed model's own state dict.
        for renaming in rules:
            renaming.move_factors(contents.tensors)
        _extract_factors(contents, locations)
        if not (contents.factored or saved):
            raise ValueError(
                f"{path} was not written by torch_isvd.save or torch-isvd compress, "
                "and has no factors for any layer of this model"
            )
    for renaming in rules:
        renaming.rename_all(contents)
    return contents


def _extract_factors(contents: Contents, locations: list[WeightLocation]) -> None:
    """Move the parts of each factored weight from `contents.tensors` to `contents.factored`."""
    saved = saved_weights(contents.tensors)
    for location in locations:
        for weight in filter(None, (saved.get(uncompiled(key)) for key in location.keys)):
            if (factors := factors_in(contents.tensors, location, weight.path)) is not None:
                shape = location.shape if fits(location, factors) else ()
                contents.factored[weight.key] = factors, shape
                weight.remove(contents.tensors)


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
            is_plain = factors.order is None
            if location.is_factored and (location.factors().order is None) == is_plain:
                put_factors(state, location, path, factors)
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
