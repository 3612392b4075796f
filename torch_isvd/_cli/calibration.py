"""The options that `compress` and `compensate` share, and their calibration text as batches."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._files.model_folders import read_tokenizer
from .._files.text import read_lines
from .._support.checks import check_count
from .options import byte_size

_BATCH_LINES = 8  # Keeps one batch's activations small beside the model.


def add_budget(parser: argparse.ArgumentParser) -> None:
    """Add `--multiple-of` and `--max-memory`."""
    add = parser.add_argument
    text = "round every rank to a multiple of N, such as 8 or 64 for a GPU"
    add("--multiple-of", type=int, default=1, metavar="N", help=text)
    text = "working memory beside the model, such as 2GB (default: half of what is free)"
    add("--max-memory", type=byte_size, metavar="SIZE", help=text)


def add_calibration(parser: argparse._ActionsContainer) -> None:
    """Add `--calibration`, `--max-length` and `--refit`."""
    add = parser.add_argument
    text = "text like the model's real input, one sample a line; trained models need it"
    add("--calibration", type=Path, metavar="FILE", help=text)
    text = "use this many tokens of each calibration line (default: 256)"
    add("--max-length", type=int, default=256, metavar="TOKENS", help=text)
    text = "then fit the factors to the original model on the calibration text: better, but slower"
    add("--refit", type=int, nargs="?", const=True, default=False, metavar="PASSES", help=text)


def calibration_lines(arguments: argparse.Namespace) -> list[str]:
    """The lines of the calibration file; none if there is no file."""
    check_count("--max-length", arguments.max_length, 1)
    return read_lines(arguments.calibration) if arguments.calibration else []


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
