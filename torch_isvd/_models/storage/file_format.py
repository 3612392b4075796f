"""Reading and writing the compressed-model file; docs/file-format.md describes it."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..._support.atomic import atomic_path
from ..layers.factors import Factors
from ..weights.selection import memory_key, unfit_dtype

Path = str | os.PathLike[str]

FORMAT_VERSION = 2


@dataclass
class Contents:
    """A model's state under the dense model's names."""

    tensors: dict[str, Tensor]
    factored: dict[str, tuple[Factors, tuple[int, ...]]] = field(default_factory=dict)
    """Each factored weight's factors and dense shape."""


def write(contents: Contents, path: Path, *, version: int = 1) -> None:
    """Write the oldest version, from `version` up, that can hold `contents`."""
    tensors, pivots = dict(contents.tensors), {}
    for name, (factors, _) in contents.factored.items():
        if factors.order is None:
            tensors |= {f"{name}.left": factors.left, f"{name}.right": factors.right}
        else:
            tensors |= {f"{name}.coefficients": factors.left, f"{name}.pivots": factors.right}
            tensors[f"{name}.order"] = factors.order
            pivots[name] = "columns" if factors.by_columns else "rows"
    stored, aliases, seen = {}, {}, {}  # type: ignore[var-annotated]
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or tensor.is_meta:
            raise TypeError(f"{name} is not a tensor with data, so it cannot be saved")
        if (first := seen.setdefault(view_key(tensor), name)) == name:
            stored[name] = tensor.detach().to(
                "cpu", memory_format=torch.contiguous_format, copy=True
            )
        else:
            aliases[name] = first
    metadata = {
        "format": "torch_isvd",
        "format_version": str(2 if pivots else version),
        "factored": json.dumps({name: list(x[1]) for name, x in contents.factored.items()}),
        "aliases": json.dumps(aliases),
    } | ({"pivoted": json.dumps(pivots)} if pivots else {})
    with atomic_path(path) as temporary:
        safetensors.torch.save_file(stored, temporary, metadata)


def read(path: Path) -> tuple[Contents, bool]:
    """The contents, and whether torch_isvd wrote the file; if not, all are in `tensors`.

    safetensors checks every size against the file before a tensor is read.
    """
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{path} is not a file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path} is cut off, damaged or not a safetensors file: {error}") from None
    if metadata.get("format") != "torch_isvd":
        return Contents(tensors), False
    version = metadata.get("format_version", "")
    if version.isdecimal() and int(version[:9]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
            "upgrade torch_isvd"
        )
    try:
        if not version.isdecimal():
            raise ValueError("it has no format version")
        return _parsed(tensors, metadata), True
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from None


def _parsed(tensors: dict[str, Tensor], metadata: Mapping[str, str]) -> Contents:
    tensors |= {name: tensors[first] for name, first in json.loads(metadata["aliases"]).items()}
    contents, pivots = Contents(tensors), json.loads(metadata.get("pivoted", "{}"))
    for name, shape in json.loads(metadata["factored"]).items():
        if name in pivots:
            parts: Any = [tensors.pop(f"{name}.{x}") for x in ("coefficients", "pivots", "order")]
            parts.append({"rows": False, "columns": True}[pivots[name]])
        else:
            parts = [tensors.pop(f"{name}.{side}") for side in ("left", "right")]
        factors = checked(name, Factors(*parts))
        is_shape = all(type(side) is int and side > 0 for side in shape)
        if not is_shape or math.prod(shape) != math.prod(factors.shape):
            raise ValueError(f"the factors of {name} do not make a weight of shape {shape}")
        contents.factored[name] = factors, tuple(shape)
    return contents


def checked(name: str, factors: Factors) -> Factors:
    """`factors`, after checking that their shapes, dtypes and order belong together."""
    left, right, order = factors.left, factors.right, factors.order
    fits = left.ndim == right.ndim == 3 and left.shape[::2] == right.shape[:2] and right.numel() > 0
    if not fits or left.dtype != right.dtype or unfit_dtype(left):
        raise ValueError(f"the factors of {name} do not fit each other")
    if order is not None:
        rows = left.shape[1] + factors.rank
        fits = order.shape == (len(left), rows) and order.dtype in (torch.int32, torch.int64)
        if fits and not order.is_meta:
            fits = bool((order.sort().values == torch.arange(rows, device=order.device)).all())
        if not fits:
            raise ValueError(f"the order of {name} is not a permutation of its {rows} rows")
    return factors


def view_key(tensor: Tensor) -> tuple[object, ...]:
    """Equal for tensors that are the same view of the same memory."""
    return *memory_key(tensor), tensor.shape, tensor.stride(), tensor.dtype
