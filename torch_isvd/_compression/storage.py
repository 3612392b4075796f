"""Compressed models as one safetensors file; docs/file-format.md describes it."""

import json
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .._atomic import atomic_path
from ..nn._factored import Factored, as_matrices, factored_type
from .selection import find_layers, memory_key, obstacles, replacing

Model = TypeVar("Model", bound=nn.Module)
Path = str | os.PathLike[str]

FORMAT_VERSION = 1


def save(model: nn.Module, path: Path) -> None:
    """Write the model's state, factored layers included. The write is atomic."""
    write(*_dense_names(model), path)


def write(tensors: Mapping[str, Any], shapes: Mapping[str, Any], path: Path) -> None:
    """`shapes` has the dense shape of each weight that `tensors` holds as `.left` and `.right`."""
    stored, aliases, seen = {}, {}, {}  # type: ignore[var-annotated]
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or tensor.is_meta:
            raise TypeError(f"{name} is not a tensor with data, so it cannot be saved")
        if (first := seen.setdefault(_view_key(tensor), name)) == name:
            stored[name] = tensor.detach().to(
                "cpu", memory_format=torch.contiguous_format, copy=True
            )
        else:
            aliases[name] = first
    metadata = {
        "format": "torch_isvd",
        "format_version": str(FORMAT_VERSION),
        "factored": json.dumps({name: list(shape) for name, shape in shapes.items()}),
        "aliases": json.dumps(aliases),
    }
    with atomic_path(path) as temporary:
        safetensors.torch.save_file(stored, temporary, metadata)


def load(model: Model, path: Path) -> Model:
    """Turn a freshly built model into the one that was saved, in place, and return it.

    Tensors take the model's dtype and device, as in `load_state_dict`. If the file is damaged, is
    of a newer version or does not fit the model, `ValueError` is raised and nothing is changed.
    """
    tensors, shapes = read(path)
    reasons, new = obstacles(model), {}
    owners = {
        f"{name}.weight": layer for layer, names in find_layers(model).items() for name in names
    }
    for name, shape in shapes.items():
        left, right, layer = tensors[f"{name}.left"], tensors[f"{name}.right"], owners.get(name)
        if isinstance(layer, Factored):
            continue
        kind = None if layer is None or reasons[layer] else factored_type(layer)
        if layer is not None and kind and _fits(layer, shape, len(left)):
            new[layer] = kind.from_factors(layer, left, right, balance=False)
        else:  # A file made from a bare state dict may factor a weight that has to stay dense.
            tensors[name] = (tensors.pop(f"{name}.left") @ tensors.pop(f"{name}.right")).view(shape)
    with replacing(model, new):
        targets = _dense_names(model)[0]
        _check_fit(targets, tensors, path)
    with torch.no_grad():
        for name, tensor in tensors.items():
            targets[name].copy_(tensor)
    return model


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, tuple[int, ...]]]:
    """Every tensor under each of its names, and the factored weights' shapes."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{path} is not a file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_version(metadata, path)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        tensors |= {name: tensors[first] for name, first in json.loads(metadata["aliases"]).items()}
        shapes = {name: tuple(shape) for name, shape in json.loads(metadata["factored"]).items()}
        for name, shape in shapes.items():
            left, right = (tensors[f"{name}.{side}"].to("meta") for side in ("left", "right"))
            torch.bmm(left, right).view(shape)
    except (safetensors.SafetensorError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is cut off, damaged or not a safetensors file: {error}") from None
    return tensors, shapes


def _check_version(metadata: Mapping[str, str], path: Path) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != "torch_isvd" or not version.isdigit():
        raise ValueError(f"{path} was not written by torch_isvd.save or torch-isvd compress")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
            "upgrade torch_isvd"
        )


def _dense_names(model: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state dict as the file names it, sharing the model's memory; and the factored shapes."""
    state, shapes = dict(model.state_dict()), {}
    for layer, names in find_layers(model).items():
        for name in names if isinstance(layer, Factored) else ():
            assert isinstance(layer, Factored)
            prefix = f"{name}." if name else ""
            if not {f"{prefix}first.weight", f"{prefix}second.weight"} <= set(state):
                raise ValueError(f"{name} has a parametrization or is pruned; remove that first")
            del state[f"{prefix}first.weight"], state[f"{prefix}second.weight"]
            state[f"{prefix}weight.left"], state[f"{prefix}weight.right"] = layer.factors()
            if layer.bias is not None:
                state[f"{prefix}bias"] = state.pop(f"{prefix}second.bias")
            shapes[f"{prefix}weight"] = layer.weight_shape
    return state, shapes


def _view_key(tensor: Tensor) -> tuple[object, ...]:
    return *memory_key(tensor), tensor.shape, tensor.stride(), tensor.dtype


def _fits(layer: Any, shape: tuple[int, ...], groups: int) -> bool:
    return bool(layer.weight.shape == shape) and len(as_matrices(layer)) == groups


def _check_fit(targets: Mapping[str, Tensor], tensors: Mapping[str, Tensor], path: Path) -> None:
    problems = [f"the model has no {name}" for name in tensors if name not in targets]
    filled: dict[Any, str] = {}
    for name in (name for name in tensors if name in targets):
        target, first = targets[name], filled.setdefault(_view_key(targets[name]), name)
        if target.shape != tensors[name].shape:
            shapes = tuple(tensors[name].shape), tuple(target.shape)
            problems.append("{} is {} in the file and {} in the model".format(name, *shapes))
        elif target.is_meta:
            problems.append(f"{name} is on the meta device")
        elif tensors[first] is not tensors[name] and not torch.equal(tensors[first], tensors[name]):
            problems.append(f"{first} and {name} are tied in the model and differ in the file")
    problems += [f"the file has no {n}" for n, t in targets.items() if _view_key(t) not in filled]
    if problems:
        more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise ValueError(
            f"{path} does not match this architecture: {'; '.join(problems[:3])}{more}"
        )
