"""Which precision the work is done in, whatever the caller has switched on."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from . import devices
from .torch_private import matmul_precisions


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the factors: half precision is promoted to float32."""
    return torch.promote_types(dtype, torch.float32)


def doubled_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype | None:
    """A dtype that holds squares of `dtype` without loss, if the device has one."""
    wide = torch.promote_types(dtype, torch.float64)
    return None if wide == dtype or devices.is_limited(device) else wide


_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def _products_are_exact() -> bool:
    """Whether float32 products are at IEEE precision without `full_precision`."""
    return {"tf32", "bf16"}.isdisjoint(matmul_precisions())


@contextlib.contextmanager
def _ieee_products() -> Iterator[None]:
    """PyTorch has an older switch and a newer one, and reading them raises if they disagree."""
    saved = [backend.fp32_precision for backend in _BACKENDS]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # The caller set only the newer one.
        older = "highest"
    torch.set_float32_matmul_precision("highest")  # This sets both.
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(_BACKENDS, saved, strict=True):
            backend.fp32_precision = "none"  # What was inherited must go on following its source.
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


class _ExactProducts:
    """Holds float32 products at IEEE precision.

    The setting is one per process, so the last thread to leave is the one that restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._changes: list[contextlib.AbstractContextManager[None]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if not _products_are_exact():
                self._changes.append(_ieee_products())
                self._changes[-1].__enter__()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            while self._changes and self._users == 0:
                self._changes.pop().__exit__(None, None, None)


_EXACT_PRODUCTS = _ExactProducts()


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Switch off autocast and TF32: Gram matrices do not survive either."""
    kind = device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return _without_autocast(kind)
    return _EXACT_PRODUCTS


@contextlib.contextmanager
def _without_autocast(kind: str) -> Iterator[None]:
    with torch.autocast(kind, enabled=False), _EXACT_PRODUCTS:
        yield
