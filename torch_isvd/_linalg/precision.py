"""Which precision the work is done in, whatever the caller has switched on."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the factors: half precision is promoted to float32."""
    return torch.promote_types(dtype, torch.float32)


def doubled_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype | None:
    """A dtype that holds squares of `dtype` without loss, if the device has one."""
    wide = torch.promote_types(dtype, torch.float64)
    return None if wide == dtype or device.type == "mps" else wide


def _lowered_backends() -> list[Any]:
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    return [backend for backend in backends if backend.fp32_precision in ("tf32", "bf16")]


def products_are_exact() -> bool:
    """Whether float32 products are at IEEE precision without `full_precision`."""
    return not _lowered_backends()


class _ExactProducts:
    """Holds float32 products at IEEE precision.

    The setting is one per process, so the last thread to leave is the one that restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            for backend in _lowered_backends():
                self._saved.append((backend, backend.fp32_precision))
                backend.fp32_precision = "ieee"

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for backend, precision in self._saved:
                    backend.fp32_precision = precision
                self._saved.clear()


_EXACT_PRODUCTS = _ExactProducts()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32: Gram matrices do not survive either."""
    with contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(_EXACT_PRODUCTS)
        yield
