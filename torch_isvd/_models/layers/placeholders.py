"""What a saved folder holds under the name of a weight that is stored as factors.

If the name were missing, many libraries would load the folder and leave that weight random. So it
holds a placeholder whose shape fits no weight, and a reader that does not know the factors fails.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._support.torch_private import extend_state_dict


def placeholder(rank: int) -> Tensor:
    """It holds the rank, which the shapes of quantized factors do not show."""
    return torch.tensor([rank], dtype=torch.int32, device="cpu")


def is_placeholder(stored: Any) -> bool:
    """`stored` is a tensor, a safetensors slice that has not been read, or `None`."""
    if stored is None:
        return False
    return tuple(stored.shape if isinstance(stored, Tensor) else stored.get_shape()) == (1,)


def save_with_placeholders(kind: type, ranks: Callable[[Any], Mapping[str, int]]) -> None:
    """Make modules of class `kind` write placeholders, and ignore them in `load_state_dict`.

    `ranks(module)` gives the name and the rank of each of a module's factored weights.
    """

    def add(module: Any, state: dict[str, Any], prefix: str) -> None:
        if _is_in_save_pretrained():
            state.update({prefix + name: placeholder(r) for name, r in ranks(module).items()})

    def remove(module: Any, state: dict[str, Any], prefix: str) -> None:
        for name in ranks(module):
            if is_placeholder(state.get(prefix + name)):
                del state[prefix + name]

    extend_state_dict(kind, add, remove)


def _is_in_save_pretrained() -> bool:
    """Whether the state dict is for a library's `save_pretrained`.

    Looking at the callers reaches libraries that we have never heard of. All other callers get a
    state dict with exactly the model's parameters and buffers, which they may rely on.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "save_pretrained":
        frame = frame.f_back
    return frame is not None
