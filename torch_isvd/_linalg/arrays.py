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

_TALL = 8  # Rows for each column. With fewer, the copy would cost about what it saves.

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
    return _limits(array.dtype)


@functools.cache
def _limits(dtype: Any) -> tuple[float, float]:
    info: Any = torch.finfo(dtype) if isinstance(dtype, torch.dtype) else np.finfo(dtype)
    return float(info.eps), float(info.tiny)


def to_host(tensors: Sequence[Tensor]) -> list[Array]:
    """Real `(batch, ·)` tensors as NumPy arrays. An accelerator is waited for only once."""
    if not devices.is_accelerator(tensors[0].device):
        return [_along_the_longer_side(to_numpy(tensor)) for tensor in tensors]
    edges = list(itertools.accumulate(tensor.shape[1] for tensor in tensors[:-1]))
    return np.split(to_numpy(torch.cat(list(tensors), dim=1) if edges else tensors[0]), edges, 1)


def _along_the_longer_side(array: Array) -> Array:
    """NumPy starts a loop for each run of memory, so many short rows are stored by columns."""
    is_tall = array.ndim == 2 and len(array) > _TALL * array.shape[1]
    return np.asfortranarray(array) if is_tall else array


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
    return rows[:, np.arange(rows.shape[1] - length + 1)[:, None] + np.arange(length)]
