"""Which layers are wanted, which of them can safely be replaced, and the replacing itself."""

import contextlib
import fnmatch
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..nn._factored import Factored, factored_type

Patterns = Sequence[str] | str | None

_HARMLESS_METHODS = {"__init__", "__repr__", "extra_repr", "reset_parameters"}
_BASES = {"torch.nn.modules", "transformers.pytorch_utils", "builtins"}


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


def find_layers(model: nn.Module) -> dict[nn.Module, list[str]]:
    """Each dense or factored layer, with every name it goes by."""
    layers: dict[nn.Module, list[str]] = {}
    inside: set[nn.Module] = set()
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Factored):
            inside.update(module.children())
        if module not in inside and (isinstance(module, Factored) or factored_type(module)):
            layers.setdefault(module, []).append(name)
    return layers


def memory_key(tensor: Tensor) -> tuple[object, ...]:
    """Equal for tensors that start at the same place in memory."""
    plain = type(tensor) in (Tensor, nn.Parameter) and not (tensor.is_meta or tensor.is_sparse)
    return (tensor.device, tensor.data_ptr()) if plain and tensor.numel() else (id(tensor),)


def obstacles(model: nn.Module) -> dict[nn.Module, str | None]:
    """For each layer, why replacing it could change what the model does; or `None`."""
    owners = Counter(
        memory_key(tensor)
        for module in model.modules()
        for tensor in (*module._parameters.values(), *module._buffers.values())
        if tensor is not None
    )
    return {layer: _obstacle(layer, model, owners) for layer in find_layers(model)}


def _obstacle(layer: Any, model: nn.Module, owners: Counter[Any]) -> str | None:
    if isinstance(layer, Factored):
        return "already factored"
    if layer is model:
        return "it is the model itself; wrap it in nn.Sequential"
    if parametrize.is_parametrized(layer):
        return "has a parametrization"
    if any(hooks for name, hooks in vars(layer).items() if name.endswith("_hooks")):
        return "has hooks"
    if "forward" in vars(layer) or _adds_methods(type(layer)):
        return "has its own forward or other methods"
    state = dict(layer.named_parameters()) | dict(layer.named_buffers())
    if set(state) - {"weight", "bias"} or type(state.get("weight")) is not nn.Parameter:
        return "has other state than a plain weight and bias"
    if any(owners[memory_key(tensor)] > 1 for tensor in state.values()):
        return "tied to another module"
    if getattr(layer, "max_norm", None) is not None:
        return "max_norm rewrites its rows"
    return "its weight has no data" if layer.weight.is_meta or not layer.weight.numel() else None


def _adds_methods(kind: type) -> bool:
    own = (base for base in kind.__mro__ if not base.__module__.startswith(tuple(_BASES)))
    members = ((name, value) for base in own for name, value in vars(base).items())
    return any(
        (callable(value) or isinstance(value, property)) and name not in _HARMLESS_METHODS
        for name, value in members
    )


@contextlib.contextmanager
def replacing(model: nn.Module, new: Mapping[nn.Module, nn.Module]) -> Iterator[None]:
    """Swap layers wherever they are registered, and swap them back if the block fails."""
    places = [
        (parent, name, child)
        for parent in model.modules()
        for name, child in parent._modules.items()
        if child is not None and child in new
    ]
    try:
        for parent, name, child in places:
            parent._modules[name] = new[child]
        yield
    except BaseException:
        for parent, name, child in places:
            parent._modules[name] = child
        raise
