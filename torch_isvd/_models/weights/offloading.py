"""Modules under accelerate's hooks, which move inputs between devices and may hold the weights."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.torch_private import own_buffers, own_parameters


def _hooks(module: nn.Module) -> list[Any]:
    hook = vars(module).get("_hf_hook")
    return [] if hook is None else list(getattr(hook, "hooks", [hook]))


def offloading_hook(module: nn.Module) -> Any:
    """The hook that holds this module's weights between calls, or `None`."""
    return next((hook for hook in _hooks(module) if getattr(hook, "offload", False)), None)


def has_own_forward(module: nn.Module) -> bool:
    """Whether `forward` was set on the object, by someone other than accelerate."""
    forward = vars(module).get("_old_forward" if _hooks(module) else "forward")
    return forward is not None and getattr(forward, "__func__", None) is not type(module).forward


def device_of(module: nn.Module, weight: Tensor) -> torch.device:
    """Where the module computes."""
    hook = offloading_hook(module)
    return weight.device if hook is None else torch.device(hook.execution_device)


def fetch(module: nn.Module, key: str) -> Tensor:
    """The module's tensor of this name, from wherever it is offloaded to."""
    tensor: Any = functools.reduce(getattr, key.split("."), module)
    hook = offloading_hook(module)
    return hook.weights_map[key] if hook is not None and tensor.is_meta else tensor


def offloaded_state(model: nn.Module) -> dict[str, Tensor]:
    """The tensors that the model's state dict has on the meta device because they are offloaded."""
    return {
        f"{path}.{key}".lstrip("."): fetch(module, key)
        for path, module in model.named_modules(remove_duplicate=False)
        if (hook := offloading_hook(module)) is not None
        for key, tensor in module.state_dict().items()
        if tensor.is_meta and (hook.place_submodules or "." not in key)
    }


def fetched_again(model: nn.Module) -> contextlib.AbstractContextManager[Any]:
    """In this block autograd does not keep offloaded weights; a backward pass fetches them anew.

    Otherwise one forward pass would leave the whole model on the device.
    """
    places = [
        (module, f"{path}.{name}".lstrip("."), own_parameters(part), name)
        for module in model.modules()
        if (hook := offloading_hook(module)) is not None
        for path, part in (module.named_modules() if hook.place_submodules else [("", module)])
        for name, weight in own_parameters(part).items()
        if weight is not None and weight.ndim > 1
    ]

    def pack(tensor: Tensor) -> Callable[[], Tensor]:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        for module, key, store, name in places if is_plain else ():
            weight = store[name]
            if weight.is_meta or not weight.is_contiguous() or weight.dtype != tensor.dtype:
                continue
            if weight.untyped_storage() is tensor.untyped_storage():
                start = int(tensor.storage_offset() - weight.storage_offset())
                view = tensor.device, tensor.dtype, tensor.shape, tensor.stride(), start
                return functools.partial(_fetch_view, module, key, *view)
        return tensor.detach().detach  # Holding the tensor itself could make a cycle.

    if not places:
        return contextlib.nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(pack, lambda get: get())


def _fetch_view(
    module: nn.Module,
    key: str,
    device: torch.device,
    dtype: torch.dtype,
    shape: torch.Size,
    strides: tuple[int, ...],
    start: int,
) -> Tensor:
    return (
        fetch(module, key).detach().to(device, dtype).flatten()[start:].as_strided(shape, strides)
    )


def unhook(module: Any) -> list[Any]:
    """Take accelerate's hooks off the module, give it its tensors back, and return the hooks."""
    hooks, holder = _hooks(module), offloading_hook(module)
    for path, part in module.named_modules() if holder is not None else ():
        if path and not holder.place_submodules:
            continue
        for store in (own_parameters(part), own_buffers(part)):
            for name, tensor in store.items():
                if tensor is not None and tensor.is_meta:
                    value = holder.weights_map[f"{path}.{name}".lstrip(".")]
                    is_buffer = store is own_buffers(part)
                    store[name] = value if is_buffer else nn.Parameter(value, tensor.requires_grad)
    if hooks:
        if has_own_forward(module):
            module.forward = module._old_forward
        else:
            del module.forward
        del module._hf_hook, module._old_forward
    return hooks


def rehook(module: nn.Module, hooks: list[Any], *, with_children: bool) -> None:
    """Put hooks like those from `unhook` on `module`. Offloading is now to the CPU."""
    for hook in hooks:
        accelerate = importlib.import_module("accelerate.hooks")
        if getattr(hook, "offload", False):
            hook = accelerate.AlignDevicesHook(
                hook.execution_device,
                offload=True,
                io_same_device=hook.io_same_device,
                place_submodules=with_children,
                skip_keys=hook.skip_keys,
            )
        accelerate.add_hook_to_module(module, hook, append=True)


def forget(hook: Any, name: str) -> None:
    """Free the copy in memory that an offloading hook has of a weight that is now factored."""
    store, name = hook.weights_map, getattr(hook.weights_map, "prefix", "") + name
    store = getattr(store, "dataset", store)
    store = getattr(store, "state_dict", store)
    if isinstance(store, dict):
        store.pop(name, None)
