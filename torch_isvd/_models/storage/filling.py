"""Filling a model's tensors with saved values, those on the meta device included."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.torch_private import EXTRA_STATE, own_buffers
from ..layers.weight_view import lazy_weights
from ..report import some
from ..weights.locations import join
from .file_format import view_key


def unsaved_buffers(model: nn.Module, targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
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


def fill(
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
        path, _, attribute = name.rpartition(".")
        if attribute == EXTRA_STATE:
            model.get_submodule(path).set_extra_state(source.clone())
            continue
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
