"""Which precision the work is done in, whatever the caller has switched on."""

import contextlib
import functools
import threading
import weakref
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
_INEXACT = frozenset(("tf32", "bf16"))
_NOTHING_TO_SWITCH = contextlib.nullcontext()


class _MatmulSetting:
    """Holds float32 products at IEEE precision while any block needs that.

    The setting is one per process, so the last block to end, in any thread, restores it. Either
    method may be interrupted anywhere: one more call of `release` then puts everything right.

    Attributes:
        idle: `None` while the setting may be ours, and a new object each time that ends.
    """

    def __init__(self) -> None:
        self.idle: object | None = object()
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._saved: tuple[str, list[str]] | None = None

    def hold(self, holder: object) -> None:
        with self._lock:
            self.idle = None
            self._holders.add(holder)
            if not _INEXACT.isdisjoint(matmul_precisions()):
                self._saved = self._saved or _read_setting()
                torch.set_float32_matmul_precision("highest")  # This sets both switches.

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)
            if not self._holders:
                if self._saved is not None:
                    _write_setting(*self._saved)
                self._saved = None
                self.idle = object()

    def unlock(self) -> None:
        """Free the lock if an interrupt left it with this thread."""
        with contextlib.suppress(RuntimeError):
            self._lock.release()


def _read_setting() -> tuple[str, list[str]]:
    """PyTorch has an older switch and a newer one, and reading the older raises if they differ."""
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # The caller set only the newer one.
        older = "highest"
    return older, [backend.fp32_precision for backend in _BACKENDS]


def _write_setting(older: str, newer: list[str]) -> None:
    torch.set_float32_matmul_precision(older)
    for backend, precision in zip(_BACKENDS, newer, strict=True):
        backend.fp32_precision = "none"  # What was inherited must go on following its source.
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision


_SETTING = _MatmulSetting()


def _switch_and_restore(autocast_device: str | None) -> Iterator[None]:
    """Switches at its first step. It restores at its second, on any error, and when it is freed."""
    holder = object()

    def restore() -> None:
        if autocast_device is not None:
            torch.set_autocast_enabled(autocast_device, True)
        _SETTING.release(holder)

    try:
        if autocast_device is not None:
            torch.set_autocast_enabled(autocast_device, False)
        _SETTING.hold(holder)
        yield
        restore()
    except BaseException:
        _SETTING.unlock()
        restore()
        raise


class _Switched:
    """A context manager around `_switch_and_restore` that Ctrl-C cannot leave half done.

    An ordinary `__exit__` can be interrupted before its first line, and the traceback then keeps
    its `self` alive. Here only the `with` statement owns the generator, through `__exit__`, and no
    frame does. So whatever unwinds that statement frees the generator, which then restores.
    """

    __slots__ = ("__enter__", "__exit__")

    def __init__(self, steps: Iterator[None]) -> None:
        self.__enter__ = steps.__next__
        self.__exit__ = functools.partial(_finish, weakref.ref(steps))
        vars(self.__exit__)["steps"] = steps


def _finish(steps: Any, *error: object) -> None:
    next(steps(), None)


def is_autocasting(kind: str) -> bool:
    """Whether autocast is on for this type of device."""
    return torch.amp.autocast_mode.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Switch off autocast, TF32 and bfloat16 products: Gram matrices survive none of them."""
    kind, idle = device.type, _SETTING.idle
    if is_autocasting(kind):
        return _Switched(_switch_and_restore(kind))
    # An exact setting is the caller's own only if no thread held it at any time during the read.
    if idle is not None and _INEXACT.isdisjoint(matmul_precisions()) and _SETTING.idle is idle:
        return _NOTHING_TO_SWITCH
    return _Switched(_switch_and_restore(None))
