"""Where our ops are registered, and whether a compiler is tracing the stages in this thread."""

import ast
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch

LIBRARY = torch.library.Library("torch_isvd", "FRAGMENT")
_TAGS = (torch.Tag.cudagraph_unsafe, torch.Tag.needs_exact_strides)  # type: ignore[attr-defined]

_thread = threading.local()


def is_tracing() -> bool:
    return getattr(_thread, "is_tracing", False)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    before, _thread.is_tracing = is_tracing(), True
    try:
        yield
    finally:
        _thread.is_tracing = before


def register(schema: str, kernel: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Define an op, and return it. `shapes` makes its results for tensors that have no data."""
    name = LIBRARY.define(schema, tags=_TAGS)
    LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_isvd::{name}", shapes, lib=LIBRARY)
    return getattr(torch.ops.torch_isvd, name)


parsed = functools.lru_cache(maxsize=4096)(ast.literal_eval)
"""Plain values cross the dispatcher quickest as the text of one tuple. This reads it back."""
