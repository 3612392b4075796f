"""Registering our ops with PyTorch's dispatcher."""

from collections.abc import Callable
from typing import Any

import torch

LIBRARY = torch.library.Library("torch_isvd", "FRAGMENT")
_TAGS = (torch.Tag.cudagraph_unsafe, torch.Tag.needs_exact_strides)  # type: ignore[attr-defined]


def register(schema: str, kernel: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Define an op, and return it. `shapes` makes its results for tensors that have no data."""
    name = LIBRARY.define(schema, tags=_TAGS)
    LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_isvd::{name}", shapes, lib=LIBRARY)
    return getattr(torch.ops.torch_isvd, name)
