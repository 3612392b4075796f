"""What the refit learns from: batches, and what the original model makes of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..._support.progress import progress
from ..calibration.batches import Batch, Batches
from ..calibration.variants import token_counts, with_other_tokens
from ..tensor_store import TensorStore
from .blocks import recording
from .distance import reference

_HELD_OUT = 8  # One batch in this many judges the result, and is not fitted to.
# The outputs of all blocks on a large calibration set could fill a disk. They are kept up to this
# many times the model's size, or up to the size below if that is more.
_BLOCK_OUTPUTS = 4
_ALWAYS_KEPT = 2**30


@dataclass(frozen=True)
class Example:
    """A batch, the original model's outputs on it, and those of its blocks, all on a store."""

    batch: Any
    reference: Any
    blocks: dict[str, Any]


def make_examples(
    model: nn.Module,
    blocks: dict[str, nn.Module],
    batches: Batches,
    passes: int,
    store: TensorStore,
) -> tuple[list[Example], list[list[Example]]]:
    """The held-out examples, and those of each pass."""
    weights = sum(x.nbytes for x in model.parameters() if not nn.parameter.is_lazy(x))
    space = max(_BLOCK_OUTPUTS * weights, _ALWAYS_KEPT)

    def example(batch: Batch, recorded: dict[str, nn.Module]) -> Example:
        nonlocal space
        stored = store.put_copies(batch)
        with recording(model, recorded, batch) as inner:
            outputs = reference(model, batch)
        space -= sum(call[0].nbytes for calls in inner.values() for call in calls if call)
        return Example(stored, store.put_copies(outputs), store.put_copies(inner))

    held_out, examples = [], [[] for _ in range(passes)]  # type: ignore[var-annotated]
    generator, counts = torch.Generator().manual_seed(0), token_counts(model, batches)
    for index, batch in enumerate(progress(batches, "running the original")):
        if (batches.count() - 1 - index) % _HELD_OUT == 0:
            held_out.append(example(batch, {}))
            continue
        recorded = blocks if space > 0 else {}
        variants = [with_other_tokens(model, batch, counts, generator) for _ in range(passes)]
        made = [example(x, recorded) for x in variants if x is not None]
        for own, item in zip(examples, made or [example(batch, recorded)] * passes, strict=True):
            own.append(item)
    return held_out, examples
