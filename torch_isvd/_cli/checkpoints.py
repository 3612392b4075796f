"""Reading what people have on disk: checkpoints, transformers folders and calibration text."""

import codecs
import json
import pickle
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .._extras import require

_BATCH_LINES = 8
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def checkpoint_files(path: Path) -> list[Path]:
    """The files of a checkpoint given as a file, the index of its shards, or a folder."""
    if path.is_dir():
        for pattern in ("*.safetensors.index.json", "*.safetensors", "*.index.json", "*.bin"):
            if found := sorted(path.glob(pattern)):
                usual = [file for file in found if file.stem in ("model", "pytorch_model")]
                return [shard for file in usual or found for shard in checkpoint_files(file)]
        raise FileNotFoundError(f"{path} holds no safetensors or PyTorch weights")
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist")
    if path.suffix != ".json":
        return [path]
    try:
        shards = set(json.loads(path.read_bytes())["weight_map"].values())
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is not an index of shards: it has no weight_map") from None
    return [path.parent / shard for shard in sorted(shards)]


def read_state(path: Path) -> dict[str, Tensor]:
    state: dict[str, Tensor] = {}
    for file in checkpoint_files(path):
        part = _read_file(file)
        if repeated := state.keys() & part.keys():
            raise ValueError(f"{min(repeated)} is in more than one file of {path}; name one file")
        state |= part
    return state


def _read_file(file: Path) -> dict[str, Tensor]:
    with file.open("rb") as stream:
        is_safetensors = stream.read(9)[8:] == b"{"
    try:
        if is_safetensors:
            return safetensors.torch.load_file(file)
        with file.open("rb") as stream:
            state = torch.load(stream, map_location="cpu", weights_only=True)
    except (
        safetensors.SafetensorError,
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        LookupError,
        OSError,
    ):
        raise ValueError(
            f"{file} is cut off, or is neither safetensors nor a state dict of plain tensors"
        ) from None
    for key in ("state_dict", "model_state_dict", "model"):  # Training checkpoints nest it.
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    if not isinstance(state, Mapping) or not all(isinstance(x, Tensor) for x in state.values()):
        raise ValueError(f"{file} is not a state dict: it holds other things than named tensors")
    return dict(state)


def is_transformers_folder(path: Path) -> bool:
    config = path / "config.json"
    return config.is_file() and b'"model_type"' in config.read_bytes()


def read_model(folder: Path) -> Any:
    """The model, of the class that it was saved from."""
    transformers = require("transformers", "transformers")
    config = transformers.AutoConfig.from_pretrained(folder, local_files_only=True)
    kind = getattr(transformers, (config.architectures or ["AutoModel"])[0], transformers.AutoModel)
    try:
        return kind.from_pretrained(folder, local_files_only=True)
    except safetensors.SafetensorError as error:
        raise ValueError(f"the weights in {folder} are cut off or damaged: {error}") from None


def read_lines(file: Path) -> list[str]:
    """The lines that are not blank, whatever the Unicode encoding and the line ends."""
    data = file.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:  # Unmarked UTF-16: the zeros are the high bytes.
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} of {file} is not valid {encoding}; save it as UTF-8"
        ) from None
    lines = [line.strip() for line in text.replace("\ufeff", "").splitlines() if line.strip()]
    if not lines:
        raise ValueError(f"{file} has no text to calibrate on")
    return lines


def text_batches(
    lines: list[str], folder: Path, model: Any, length: int
) -> Iterator[dict[str, Tensor]]:
    """Padded batches for `model`. A line longer than `length` tokens is cut there."""
    transformers = require("transformers", "transformers")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, local_files_only=True)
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
