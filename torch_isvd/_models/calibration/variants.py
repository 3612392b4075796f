"""Variants of a batch of text, so that the refit does not overfit to its few words."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .batches import Batch, named_inputs, with_inputs

_REPLACED = 0.1  # Much more than this, and the fit suits scrambled text at the cost of real text.
_REPLACED_IN_COPIES = 0.2  # The same share overall, where each batch is also used as it is.


class TextVariants:
    """Replaces tokens at random. `batches` is read once, to count how often each token occurs."""

    def __init__(self, model: nn.Module, batches: Iterable[Batch]) -> None:
        self._model = model
        configs = [x.config for x in model.modules() if hasattr(vars(x).get("config"), "__dict__")]
        sizes = (getattr(config, "vocab_size", None) for config in configs)
        self._vocabulary = min((size for size in sizes if size), default=0)
        settings = (item for config in configs for item in vars(config).items())
        ends = ("_token_id", "_token_index")
        special = {x for name, x in settings if name.endswith(ends) and type(x) is int}
        self._special = torch.tensor(sorted(special), dtype=torch.int64, device="cpu")
        texts = (ids.flatten().tolist() for ids in map(self._tokens, batches) if ids is not None)
        self._counts = Counter(token for text in texts for token in text)

    def interleaved(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Each batch, and a variant of each that is plain text. They are the same on every call."""
        generator = torch.Generator().manual_seed(1)
        for batch in batches:
            variant = self.of(batch, generator, _REPLACED_IN_COPIES)
            yield batch
            if variant is not None:
                yield variant

    def of(
        self, batch: Batch, generator: torch.Generator, share: float = _REPLACED
    ) -> Batch | None:
        """The batch with this share of its tokens replaced; `None` unless it is plain text.

        Rare tokens are replaced most: other text has the same common words, and other rare ones.
        """
        if (ids := self._tokens(batch)) is None:
            return None
        is_free = ~torch.isin(ids.cpu(), self._special)
        is_free[..., 0] = False  # Models depend heavily on the first token.
        seen = torch.tensor([self._counts[token] for token in ids.flatten().tolist()], device="cpu")
        rarity = seen.view(ids.shape).clamp_min(1).float().rsqrt()
        draw: dict[str, Any] = {"size": ids.shape, "generator": generator, "device": "cpu"}
        replace = torch.rand(**draw) < share * rarity / rarity[is_free].mean()
        drawn = torch.randint(self._vocabulary, **draw)
        replace &= is_free & ~torch.isin(drawn, self._special)
        changed = torch.where(replace.to(ids.device), drawn.to(ids), ids)
        return with_inputs(self._model, batch, {"input_ids": changed})

    def _tokens(self, batch: Batch) -> Tensor | None:
        """The batch's tokens, if it is plain text."""
        inputs = named_inputs(self._model, batch)
        ids = inputs.get("input_ids")
        # Beside pictures or sound, some tokens stand for those, and their number must not change.
        others = (x for name, x in inputs.items() if isinstance(x, Tensor) and "mask" not in name)
        is_text = isinstance(ids, Tensor) and not any(x.is_floating_point() for x in others)
        return ids if is_text and self._vocabulary else None
