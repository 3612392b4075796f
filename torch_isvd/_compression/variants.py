"""Variants of a batch of text, so that the refit does not learn its few words by heart."""

import inspect
from typing import Any

import torch
from torch import Tensor

from .batches import Batch

_REPLACED = 0.07  # Much more than this, and the fit suits scrambled text at the cost of real text.


def with_other_tokens(model: Any, batch: Batch, generator: torch.Generator) -> Batch | None:
    """The batch with some tokens replaced at random; `None` unless it is plain text."""
    given = dict(zip(inspect.signature(model.forward).parameters, batch[0], strict=False))
    given |= batch[1]
    ids = given.get("input_ids")
    vocabulary = getattr(getattr(model, "config", None), "vocab_size", None)
    # Beside pictures or sound, some tokens stand for those, and their number must not change.
    others = (x for name, x in given.items() if isinstance(x, Tensor) and "mask" not in name)
    is_text = isinstance(ids, Tensor) and not any(x.is_floating_point() for x in others)
    if not (is_text and vocabulary):
        return None
    assert ids is not None
    draw: dict[str, Any] = {"size": ids.shape, "generator": generator, "device": "cpu"}
    replace, drawn = torch.rand(**draw) < _REPLACED, torch.randint(vocabulary, **draw)
    replace[..., 0] = False  # Models lean heavily on the first token.
    settings = vars(model.config).items()
    special = [x for name, x in settings if name.endswith("_token_id") and type(x) is int]
    special_ids = torch.tensor(special, dtype=torch.int64, device="cpu")
    replace &= ~(torch.isin(ids.cpu(), special_ids) | torch.isin(drawn, special_ids))
    changed = torch.where(replace.to(ids.device), drawn.to(ids), ids)
    args = tuple(changed if x is ids else x for x in batch[0])
    return args, batch[1] | ({"input_ids": changed} if "input_ids" in batch[1] else {})
