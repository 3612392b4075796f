"""A model's repeated blocks, such as a transformer's layers, and the error of their outputs."""

import contextlib
import functools
from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.precision import working_dtype
from ..calibration.padding import Masks, block_rows

# Errors are relative to each token's norm, because a few tokens of a language model are thousands
# of times larger than the rest. No squared norm counts as less than this share of the median.
_SMALLEST = 0.1

Wanted = tuple[Tensor, Tensor]
"""An output of one of the original's blocks, and the weight of each of its rows in the error."""


def find_blocks(
    module: nn.Module, layers: Collection[nn.Module], path: str = ""
) -> dict[str, nn.Module]:
    """By name, the members of the outermost lists of modules that have any of `layers` inside."""
    children = {
        f"{path}.{name}" if path else name: child
        for name, child in module.named_children()
        if any(inner in layers and inner is not child for inner in child.modules())
    }
    is_list = isinstance(module, (nn.ModuleList, nn.Sequential)) and len(children) > 1
    blocks: dict[str, nn.Module] = {}
    for name, child in children.items():
        is_block = is_list and not isinstance(child, (nn.ModuleList, nn.ModuleDict))
        blocks |= {name: child} if is_block else find_blocks(child, layers, name)
    return blocks


class LastBlockDone(Exception):
    """Raised by a hook to end a run of which only the blocks matter, before the model's head."""


@contextlib.contextmanager
def recording(
    blocks: dict[str, nn.Module], masks: Masks, calls: int | None = None
) -> Iterator[dict[str, list[Wanted | None]]]:
    """What each block returns, call by call. The run is ended after this many `calls` in all."""
    found: dict[str, list[Wanted | None]] = {name: [] for name in blocks}

    def record(name: str, block: nn.Module, args: Any, output: Any) -> None:
        if isinstance(output, Tensor) and output.is_nested and masks.encoder is not None:
            # Without gradients, `nn.TransformerEncoder` strips the padding.
            output = output.to_padded_tensor(0, (*masks.encoder.shape, output.size(-1)))
        rows = block_rows(output)
        found[name].append(None if rows is None else _wanted(rows, masks.real_rows(name, rows)[0]))
        if sum(map(len, found.values())) == calls:
            raise LastBlockDone

    with contextlib.ExitStack() as stack, contextlib.suppress(LastBlockDone):
        for name, block in blocks.items():
            hook = functools.partial(record, name)
            stack.enter_context(block.register_forward_hook(hook, prepend=True))
        yield found


def block_error(output: Any, wanted: Wanted) -> Tensor | None:
    """The mean relative squared error of the rows; `None` if the two cannot be compared."""
    rows, (exact, weights) = block_rows(output), wanted
    if rows is None or rows.shape != exact.shape:
        return None
    errors = (rows.to(working_dtype(rows.dtype)) - exact).square().sum(-1)
    return torch.where(weights > 0, errors * weights, 0).sum()


def _wanted(rows: Tensor, real: Tensor | None) -> Wanted:
    sizes = rows.to(working_dtype(rows.dtype)).square().sum(-1)
    counted = sizes > 0 if real is None else (sizes > 0) & real
    sizes = sizes.clamp_min(_SMALLEST * sizes[counted].median())
    # bfloat16 halves what is stored, and rounds far less than any truncation does.
    return rows.to(torch.bfloat16, copy=True), torch.where(counted, 1 / (sizes * counted.sum()), 0)
