"""Arithmetic on a few numbers for each matrix, written once for NumPy and for PyTorch.

The tests of accuracy take dozens of tiny steps. In NumPy each is several times quicker than in
PyTorch, and costs an accelerator no launch. Work that may read no value keeps its tensors.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support import devices
from .._support.torch_private import to_numpy

Array = Any
"""A NumPy array or a tensor. Use only the names that the two libraries share."""

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def ignoring_nan(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """NaN and inf then pass through NumPy silently, as they do through PyTorch."""

    @functools.wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


def namespace(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def limits(array: Array) -> tuple[float, float]:
    """The rounding unit of the array's dtype, and its smallest normal number."""
    info = namespace(array).finfo(array.dtype)
    return float(info.eps), float(info.tiny)


def to_host(tensors: Sequence[Tensor]) -> list[Array]:
    """Real `(batch, ·)` tensors as NumPy arrays. An accelerator is waited for only once."""
    if not devices.is_accelerator(tensors[0].device):
        return [to_numpy(tensor) for tensor in tensors]
    edges = list(itertools.accumulate(tensor.shape[1] for tensor in tensors[:-1]))
    return np.split(to_numpy(torch.cat(list(tensors), dim=1) if edges else tensors[0]), edges, 1)


def to_device(array: Array, device: torch.device) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(array.copy()).to(device)


def sorted_descending(rows: Array) -> Array:
    if isinstance(rows, Tensor):
        return rows.sort(descending=True).values
    return np.sort(rows)[:, ::-1]


def windows(rows: Array, length: int) -> Array:
    """`(batch, ·, length)`: every run of `length` neighbours in each row."""
    if isinstance(rows, Tensor):
        return rows.unfold(1, length, 1)
    return np.lib.stride_tricks.sliding_window_view(rows, length, 1)
