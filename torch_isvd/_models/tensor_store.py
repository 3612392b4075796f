"""Keeping tensors for later: in memory as far as allowed, and in temporary files beyond that."""

import copy
import itertools
import tempfile
import weakref
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn


class Stored:
    """A tensor in a `TensorStore`. Its memory or file is freed when this object is."""

    def __init__(self, get: Callable[[], Tensor], in_memory: bool) -> None:
        self.get, self.in_memory = get, in_memory


class TensorStore:
    """Holds up to `allowance` bytes in memory. Its files are removed when the `with` block ends."""

    def __init__(self, allowance: float) -> None:
        self.allowance, self.held = allowance, 0
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._numbers = itertools.count()

    def __enter__(self) -> "TensorStore":
        return self

    def __exit__(self, *error: object) -> None:
        if self._folder is not None:
            self._folder.cleanup()

    def put(self, tensor: Tensor) -> Stored:
        size = tensor.nbytes if tensor.layout == torch.strided else 0
        if self.held + size > self.allowance and size:
            return self._write(tensor)
        self.held += size
        item = Stored(lambda: tensor, in_memory=True)
        weakref.finalize(item, self._release, size)
        return item

    def put_copies(self, value: Any) -> Any:
        """`value`, with a stored copy for each tensor inside it. `fetched` undoes this."""
        return map_nested(value, Tensor, lambda tensor: self.put(tensor.detach().clone()))

    def _release(self, size: int) -> None:
        self.held -= size

    def _write(self, tensor: Tensor) -> Stored:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="torch_isvd-")
        path, device = Path(self._folder.name, str(next(self._numbers))), tensor.device
        trained = tensor.requires_grad if isinstance(tensor, nn.Parameter) else None
        # A view would be saved with all of the storage behind it.
        is_view = tensor.untyped_storage().nbytes() > tensor.nbytes
        try:
            torch.save(tensor.detach().to("cpu", copy=is_view), path)
        except (OSError, RuntimeError) as error:
            raise OSError(
                f"cannot write to {self._folder.name} what does not fit in max_memory ({error}); "
                "set TMPDIR to a folder with more space"
            ) from error

        def read() -> Tensor:
            value = torch.load(path, map_location=device, weights_only=True)
            return value if trained is None else nn.Parameter(value, trained)

        item = Stored(read, in_memory=False)
        weakref.finalize(item, path.unlink, missing_ok=True)
        return item


def fetched(value: Any) -> Any:
    """`value`, with the tensor itself for each `Stored` inside it."""
    return map_nested(value, Stored, lambda item: item.get())


def map_nested(value: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """Apply `function` to each instance of `kind` in nested tuples, lists and mappings."""
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, (tuple, list)):
        parts = [map_nested(part, kind, function) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if isinstance(value, MutableMapping):
        changed: Any = copy.copy(value)
        for key, part in value.items():
            changed[key] = map_nested(part, kind, function)
        return changed
    return value
