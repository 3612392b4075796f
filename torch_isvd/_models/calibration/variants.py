"""Variants of a batch of text, so that the refit does not learn its few words by heart."""

import inspect
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .batches import Batch, Batches

_REPLACED = 0.1  # Much more than this, and the fit suits scrambled text at the cost of real text.
_REPLACED_IN_COPIES = 0.2  # The same share overall, where each batch is also used as it is.


def token_counts(model: Any, batches: Iterable[Batch]) -> Counter[int]:
    """How often each token occurs in those batches that are plain text."""
    texts = (_text(model, batch) for batch in batches)
    return Counter(token for ids in texts if ids is not None for token in ids.flatten().tolist())


def with_variants(model: Any, batches: Batches) -> Iterator[Batch]:
    """Each batch, and a variant of each that is plain text. They are the same on every call."""
    generator, counts = torch.Generator().manual_seed(1), token_counts(model, batches)
    for batch in batches:
        variant = with_other_tokens(model, batch, counts, generator, _REPLACED_IN_COPIES)
        yield batch
        if variant is not None:
            yield variant


def with_other_tokens(
    model: Any,
    batch: Batch,
    counts: Counter[int],
    generator: torch.Generator,
    share: float = _REPLACED,
) -> Batch | None:
    """The batch with some tokens replaced at random; `None` unless it is plain text.

    Rare tokens are replaced most: other text has the same common words, and other rare ones.
    """
    if (ids := _text(model, batch)) is None:
        return None
    settings = vars(model.config).items()
    special = [x for name, x in settings if name.endswith("_token_id") and type(x) is int]
    special_ids = torch.tensor(special, dtype=torch.int64, device="cpu")
    is_free = ~torch.isin(ids.cpu(), special_ids)
    is_free[..., 0] = False  # Models lean heavily on the first token.
    seen = torch.tensor([counts[token] for token in ids.flatten().tolist()], device="cpu")
    rarity = seen.view(ids.shape).clamp_min(1).float().rsqrt()
    draw: dict[str, Any] = {"size": ids.shape, "generator": generator, "device": "cpu"}
    replace = torch.rand(**draw) < share * rarity / rarity[is_free].mean()
    drawn = torch.randint(model.config.vocab_size, **draw)
    replace &= is_free & ~torch.isin(drawn, special_ids)
    changed = torch.where(replace.to(ids.device), drawn.to(ids), ids)
    args = tuple(changed if x is ids else x for x in batch[0])
    return args, batch[1] | ({"input_ids": changed} if "input_ids" in batch[1] else {})


def _text(model: Any, batch: Batch) -> Tensor | None:
    """The batch's tokens, if it is plain text."""
    given = dict(zip(inspect.signature(model.forward).parameters, batch[0], strict=False))
    given |= batch[1]
    ids = given.get("input_ids")
    vocabulary = getattr(getattr(model, "config", None), "vocab_size", None)
    # Beside pictures or sound, some tokens stand for those, and their number must not change.
    others = (x for name, x in given.items() if isinstance(x, Tensor) and "mask" not in name)
    is_text = isinstance(ids, Tensor) and not any(x.is_floating_point() for x in others)
    return ids if is_text and vocabulary else None
