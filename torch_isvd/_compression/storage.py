"""Saving a compressed model as one file, and loading it into a freshly built one."""

import math
import pathlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._files.checkpoints import read_state
from .._torch_private import COMPILED_MODULE, own_buffers
from ..nn._factored import Factored
from ..nn._weight_view import lazy_weights
from . import file_format, offloading
from .file_format import Contents, Path, view_key
from .report import some
from .selection import obstacles
from .shelf import Shelf
from .sites import Site, find_sites, join, unwrapped
from .state_names import bias_keys, factors_in, fits, placeholder, state_of
from .swapping import Model, Swaps


def save(model: nn.Module, path: Path) -> None:
    """Write the model's state, factored layers included. The write is atomic."""
    model = unwrapped(model)
    contents, version = Contents(model.state_dict() | offloading.offloaded_state(model)), 1
    for site in (site for site in find_sites(model) if site.is_factored):
        version = version if isinstance(site.module, Factored) else 2
        for place, key in zip(site.paths, site.keys, strict=True):
            parts = state_of(site, place, site.factors())
            if not parts.keys() <= contents.tensors.keys():
                raise ValueError(
                    f"{place} has a parametrization or an adapter, or is pruned; remove that first"
                )
            factors = factors_in({part: contents.tensors.pop(part) for part in parts}, site, place)
            assert factors is not None
            contents.factored[key] = factors, site.shape
            if biases := bias_keys(site, place):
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
    sites = find_sites(inner)
    with torch.device("cpu"), torch.inference_mode(False), Swaps(Shelf(math.inf)) as swaps:
        contents = _without_wrappers(_read(path, sites))
        state = _factor_like(inner, sites, contents, swaps)
        targets = inner.state_dict(keep_vars=True)
        state = _as_in_model(state, targets) | _declared_ties(inner, state, targets)
        _check_fit(targets, state, path)
        buffers = _unsaved_buffers(inner, targets)
    with torch.no_grad():
        _fill(inner, targets, state, buffers)
    return model


def _read(path: Path, sites: list[Site]) -> Contents:
    place = pathlib.Path(path)
    if place.is_dir() or place.name.endswith(".index.json"):
        contents = Contents(read_state(place))
    else:
        contents, is_ours = file_format.read(path)
        if is_ours:
            return contents
    for site in sites:  # A compressed model's own state dict.
        for place_name, key in zip(site.paths, site.keys, strict=True):
            if (factors := factors_in(contents.tensors, site, place_name)) is not None:
                contents.factored[key] = factors, site.shape if fits(site, factors) else ()
                if key in contents.tensors and contents.tensors[key].shape == placeholder().shape:
                    del contents.tensors[key]
    if not contents.factored:
        raise ValueError(
            f"{path} was not written by torch_isvd.save or torch-isvd compress, "
            "and has no factors for any layer of this model"
        )
    return contents


def _without_wrappers(contents: Contents) -> Contents:
    """Without the names that `torch.compile` adds, for the model or for parts of it."""
    tensors = {_plain(name): value for name, value in contents.tensors.items()}
    return Contents(tensors, {_plain(name): value for name, value in contents.factored.items()})


def _plain(name: str) -> str:
    return name.replace(f"{COMPILED_MODULE}.", "")


def _as_in_model(state: Mapping[str, Tensor], targets: Mapping[str, Any]) -> dict[str, Tensor]:
    names = {_plain(name): name for name in targets}
    return {names.get(_plain(name), name): tensor for name, tensor in state.items()}


def _factor_like(
    model: nn.Module, sites: list[Site], contents: Contents, swaps: Swaps
) -> dict[str, Tensor]:
    """Factor the weights that the file has factored, and give its tensors the model's names."""
    state, reasons = dict(contents.tensors), obstacles(model, sites)
    owners = {
        _plain(key): (site, _plain(path))
        for site in sites
        for key, path in zip(site.keys, site.paths, strict=True)
    }
    dense = {_plain(name): tensor for name, tensor in model.state_dict().items()}
    for name, (factors, shape) in contents.factored.items():
        site, path = owners.get(name, (None, ""))
        if site is not None and site.shape == shape and fits(site, factors):
            if not site.is_factored and not reasons[site]:
                swaps.install(site, factors)
            if site.is_factored and (site.factors().order is None) == (factors.order is None):
                state |= state_of(site, path, factors)
                if (biases := bias_keys(site, path)) and biases[0] in state:
                    state[biases[1]] = state.pop(biases[0])
                continue
        # A file made from a bare state dict may factor a weight that has to stay dense. The product
        # is formed only at a size that the model has; otherwise its shape is enough to refuse it.
        if name in dense and dense[name].shape == shape:
            state[name] = factors.product().reshape(shape)
        else:
            state[name] = torch.empty(shape or factors.shape, device="meta")
    return state


def _declared_ties(
    model: nn.Module, state: Mapping[str, Tensor], targets: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """The names that transformers leaves out of a file because they are tied to others."""
    ties = getattr(model, "all_tied_weights_keys", {}).items()
    missing = {name: source for name, source in ties if name in targets and name not in state}
    return {name: state[source] for name, source in missing.items() if source in state}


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


def _unsaved_buffers(model: nn.Module, targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Values for the buffers on the meta device that no state dict holds, such as rotary tables.

    Only transformers' models know how to compute theirs again.
    """
    buffers = model.named_buffers(remove_duplicate=False)
    empty = [name for name, buffer in buffers if buffer.is_meta and name not in targets]
    values: dict[str, Tensor] = {}
    for path in dict.fromkeys(name.rpartition(".")[0] for name in empty):
        parts = path.split(".")
        parents = (model.get_submodule(".".join(parts[:n])) for n in range(len(parts), -1, -1))
        owner: Any = next((x for x in parents if hasattr(x, "_init_weights")), None)
        if owner is not None:
            computed = _computed_buffers(model.get_submodule(path), owner)
            values |= {join(path, name): value for name, value in computed.items()}
    if missing := [name for name in empty if name not in values]:
        raise ValueError(
            f"no file holds the buffers {some(missing)}, and they are on the meta device; build "
            "the model under accelerate.init_empty_weights(), which leaves buffers real"
        )
    return {name: values[name] for name in empty}


def _computed_buffers(module: nn.Module, owner: Any) -> dict[str, Tensor]:
    """The buffers that `owner._init_weights` sets, which come out the same from any start."""
    saved, results = dict(own_buffers(module)), []
    if not all(parameter.is_meta for parameter in module.parameters()):
        return {}  # They would be overwritten.
    try:
        for start in (0, 1):
            empty = {name: x for name, x in saved.items() if x is not None and x.is_meta}
            results.append({k: torch.full_like(x, start, device="cpu") for k, x in empty.items()})
            own_buffers(module).update(results[-1])
            with lazy_weights():
                owner._init_weights(module)
    finally:
        own_buffers(module).update(saved)
    return {name: x for name, x in results[0].items() if torch.equal(x, results[1][name])}


def _fill(
    model: nn.Module,
    targets: Mapping[str, Tensor],
    state: Mapping[str, Tensor],
    buffers: Mapping[str, Tensor],
) -> None:
    """Copy into the tensors that have data, and replace the others, keeping ties."""
    sources = {view_key(targets[name]): tensor for name, tensor in state.items()}
    made: dict[Any, Tensor] = {}
    new = dict(buffers)
    for name, target in targets.items():
        source = sources[view_key(target)]
        if not target.is_meta:
            target.copy_(source)
            continue
        if (key := (view_key(source), target.dtype)) not in made:
            value = source.to(target.dtype, memory_format=torch.contiguous_format, copy=True)
            is_parameter = isinstance(target, nn.Parameter)
            made[key] = nn.Parameter(value, target.requires_grad) if is_parameter else value
        new[name] = made[key]
    for name, value in new.items():
        path, _, attribute = name.rpartition(".")
        setattr(model.get_submodule(path), attribute, value)
