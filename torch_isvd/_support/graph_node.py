"""The graph node of `autograd.one_graph_node`. Importing this imports the compiler."""

from typing import Any

import torch

from .autograd import UNTRACED


@torch.compiler.allow_in_graph
def call(name: str, *arguments: Any) -> Any:
    return UNTRACED[name](*arguments)
