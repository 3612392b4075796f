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


class ThreadFlag(threading.local):
    """Off, except in a thread that is inside `switched_on`."""

    is_on = False

    @contextlib.contextmanager
    def switched_on(self) -> Iterator[None]:
        before, self.is_on = self.is_on, True
        try:
            yield
        finally:
            self.is_on = before


_TRACING = ThreadFlag()
tracing = _TRACING.switched_on


def is_tracing() -> bool:
    return _TRACING.is_on


def register(schema: str, kernel: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Define an op, and return it. `shapes` makes its results for tensors that have no data."""
    name = LIBRARY.define(schema, tags=_TAGS)
    LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_isvd::{name}", shapes, lib=LIBRARY)
    return getattr(torch.ops.torch_isvd, name)


parsed = functools.lru_cache(maxsize=4096)(ast.literal_eval)
"""Plain values cross the dispatcher quickest as the text of one tuple. This reads it back."""
