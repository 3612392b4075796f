"""A model's weights: one file, or shards and their index."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import tensors
from .guards import check_fits

# In order of preference, for a folder that has its weights in several forms.
_PATTERNS = (
    *("model.safetensors", "*.safetensors.index.json", "*.safetensors"),
    *("*.index.json", "*.bin", "*.pt", "*.pth"),
)
# What transformers looks for beside a config.json, in its order.
_MODEL_NAMES = (
    *("model.safetensors", "model.safetensors.index.json"),
    *("pytorch_model.bin", "pytorch_model.bin.index.json"),
)
# Beside one of these, other files with the same extension are variants or other things.
_USUAL_STEMS = ("model", "pytorch_model", "diffusion_pytorch_model")


class Checkpoint(Mapping[str, Tensor]):
    """A state dict whose tensors are read from disk, and made dense, whenever asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self.files = path, checkpoint_files(path)
        self.outline: dict[str, Tensor] = {}
        """Every tensor's shape and dtype, as a tensor on the meta device, in order of name."""
        self._places: dict[str, tensors.Entry | Tensor] = {}
        for file in self.files:
            part = _open(file, lazily=True)
            _refuse_repeats(path, self.outline, part)
            for name, stored in part.items():
                self.outline[name] = torch.empty(stored.shape, dtype=stored.dtype, device="meta")
                self._places[name] = stored
        self.outline = {name: self.outline[name] for name in sorted(self, key=_natural_order)}

    def __getitem__(self, name: str) -> Tensor:
        return tensors.plain(self.path, _loaded(self._places[name]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.outline)

    def __len__(self) -> int:
        return len(self.outline)


def read_state(path: Path) -> dict[str, Tensor]:
    """The whole state dict. Tensors that share memory in a PyTorch file still do."""
    state: dict[str, tensors.Entry | Tensor] = {}
    files = checkpoint_files(path)
    for file in files:
        part = _open(file)
        _refuse_repeats(path, state, part)
        state |= part
    check_fits(path, sum(file.stat().st_size for file in files))
    return {name: _loaded(stored) for name, stored in state.items()}


def checkpoint_files(path: Path) -> list[Path]:
    """The files of a checkpoint given as a file, the index of its shards, or a folder."""
    if (path / "model_index.json").is_file() and not any(path.glob("*.safetensors")):
        raise ValueError(f"{path} is a diffusers pipeline; name one model in it, such as its unet")
    if path.is_dir():
        preferred = _MODEL_NAMES if (path / "config.json").is_file() else ()
        for pattern in (*preferred, *_PATTERNS):
            if found := sorted(file for file in path.glob(pattern) if not file.is_dir()):
                usual = [file for file in found if file.stem in _USUAL_STEMS]
                return [shard for file in usual or found for shard in checkpoint_files(file)]
        raise FileNotFoundError(f"{path} holds no safetensors or PyTorch weights")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    shards = shards_of(path) if path.suffix == ".json" else [path]
    if missing := [shard.name for shard in shards if not shard.exists()]:
        raise FileNotFoundError(f"{path} names the shard {missing[0]}, which is missing")
    return shards


def shards_of(index: Path) -> list[Path]:
    """The files that `index` names, all of which must be in its folder.

    A shard may itself be a link to elsewhere, as every file in a hub cache is.
    """
    places = read_json(index).get("weight_map")
    if not (places and isinstance(places, dict) and all(type(x) is str for x in places.values())):
        raise ValueError(f"{index} is not an index of shards: it has no weight_map of file names")
    shards = [index.parent / name for name in sorted(set(places.values()))]
    for shard in shards:
        if not shard.parent.resolve().is_relative_to(index.parent.resolve()):
            raise ValueError(f"{index} names {shard}, which is outside the model's folder")
    return shards


def read_json(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} should hold a JSON object, not a {type(content).__name__}")
    return content


def _open(file: Path, *, lazily: bool = False) -> Mapping[str, tensors.Entry | Tensor]:
    if tensors.is_safetensors(file):
        return tensors.safetensors_entries(file)
    if not tensors.is_torch_file(file):
        raise ValueError(f"{file} is neither safetensors nor a file that torch.save wrote")
    state = content = tensors.load_torch_file(file)
    for key in ("state_dict", "model_state_dict", "model"):  # Training checkpoints nest it.
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    if not isinstance(state, Mapping):
        raise ValueError(f"{file} is not a state dict: it holds a {type(state).__name__}")
    for name, value in state.items():
        if not (isinstance(name, str) and isinstance(value, Tensor)):
            raise ValueError(f"{file} is not a state dict: {name!r} is a {type(value).__name__}")
    state = {name: tensor.detach() for name, tensor in state.items()}
    return state | tensors.torch_entries(file, content, state) if lazily else state


def _loaded(stored: tensors.Entry | Tensor) -> Tensor:
    return stored if isinstance(stored, Tensor) else stored.load()


def _refuse_repeats(path: Path, earlier: Mapping[str, Any], part: Mapping[str, Any]) -> None:
    if repeated := earlier.keys() & part.keys():
        raise ValueError(f"{min(repeated)} is in more than one file of {path}; name one file")


def _natural_order(name: str) -> str:
    """A key that sorts layer 2 before layer 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)
