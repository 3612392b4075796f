"""What the refit learns from: batches, and what the original model makes of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..._support.progress import progress
from ..calibration.batches import Batch, Batches, fresh
from ..calibration.padding import Padding
from ..calibration.variants import TextVariants
from ..tensor_store import TensorStore
from .blocks import recording
from .distance import reference

_HELD_OUT = 8  # One batch in this many measures the result, and is not fitted to.
# The outputs of all blocks on a large calibration set could fill a disk. They are kept up to this
# many times the model's size, or up to the size below if that is more.
_BLOCK_OUTPUTS = 4
_ALWAYS_KEPT = 2**30


@dataclass(frozen=True)
class Example:
    """A batch, the original model's outputs on it, and those of its blocks, all in a store."""

    batch: Any
    reference: Any
    """`None` in an example that serves only the blocks."""
    blocks: dict[str, Any]


def make_examples(
    model: nn.Module,
    blocks: dict[str, nn.Module],
    batches: Batches,
    padding: Padding,
    variants: TextVariants,
    passes: int,
    whole_passes: int,
    store: TensorStore,
) -> tuple[list[Example], list[list[Example]]]:
    """The held-out examples, and those of each pass.

    Only the first `whole_passes` are sure to have the model's outputs. For the others the run ends
    with the last block, since the head of a language model can cost as much as all its blocks.
    """
    weights = sum(x.nbytes for x in model.parameters() if not nn.parameter.is_lazy(x))
    space = max(_BLOCK_OUTPUTS * weights, _ALWAYS_KEPT)

    @torch.no_grad()
    def example(batch: Batch, recorded: dict[str, nn.Module], calls: int | None = None) -> Example:
        nonlocal space
        stored, outputs = store.put_copies(batch), None
        masks = padding.of(batch)
        with recording(recorded, masks, calls) as inner:
            outputs = reference(model, fresh(batch), masks)
        space -= sum(call[0].nbytes for own in inner.values() for call in own if call)
        return Example(stored, store.put_copies(outputs), store.put_copies(inner))

    held_out: list[Example] = []
    examples: list[list[Example]] = [[] for _ in range(passes)]
    generator = torch.Generator().manual_seed(0)
    for index, batch in enumerate(progress(batches, "running the original")):
        if (batches.count() - 1 - index) % _HELD_OUT == 0:
            held_out.append(example(batch, {}))
            continue
        recorded = blocks if space > 0 else {}
        varied = [x for _ in range(passes) if (x := variants.of(batch, generator)) is not None]
        made = [example(x, recorded) for x in varied[:whole_passes] or [batch]]
        if calls := sum(map(len, made[0].blocks.values())):
            made += [example(x, recorded, calls) for x in varied[whole_passes:]]
        for number, own in enumerate(examples):
            own.append(made[number % len(made)])
    return held_out, examples
