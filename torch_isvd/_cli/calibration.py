"""Calibration text as batches for a transformers model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._files.model_folders import read_tokenizer

_BATCH_LINES = 8  # Keeps one batch's activations small beside the model.


def text_batches(
    lines: list[str], folder: Path, model: Any, length: int, *, trust_remote_code: bool = False
) -> Iterator[dict[str, Tensor]]:
    """Padded batches for `model`. A line longer than `length` tokens is cut there."""
    tokenizer = read_tokenizer(folder, trust_remote_code=trust_remote_code)
    # For a folder without a vocabulary, transformers makes a tokenizer of special tokens only.
    if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise ValueError(f"{folder} has no tokenizer, which --calibration needs")
    length = min(length, getattr(model.config, "max_position_embeddings", length))
    for start in range(0, len(lines), _BATCH_LINES):
        part = lines[start : start + _BATCH_LINES]
        rows = [
            torch.tensor(ids)
            for ids in tokenizer(part, truncation=True, max_length=length).input_ids
        ]
        pad = torch.nn.utils.rnn.pad_sequence
        ids = pad(rows, batch_first=True, padding_value=tokenizer.pad_token_id or 0)
        batch = {
            "input_ids": ids,
            "attention_mask": pad([*map(torch.ones_like, rows)], batch_first=True),
        }
        if getattr(model.config, "is_encoder_decoder", False):
            batch |= {f"decoder_{name}": value for name, value in batch.items()}
        yield batch
