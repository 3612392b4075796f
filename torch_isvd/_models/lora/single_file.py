"""The one safetensors file in which diffusers and kohya's scripts keep an adapter."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import safetensors.torch

from ..._files.checkpoints import checkpoint_files, read_state
from ..._files.tensors import is_safetensors
from ..._support.atomic import atomic_path, new_folder, refuse_overwrite
from .contents import Adapter, parse_adapter
from .settings import Settings

_USUAL_NAME = "pytorch_lora_weights.safetensors"
_SETTINGS_KEY = "lora_adapter_metadata"  # Where diffusers keeps peft's settings in the header.
_HASH_KEYS = ("sshs_model_hash", "sshs_legacy_hash", "modelspec.hash_sha256")
_PICKLE_SUFFIXES = (".bin", ".pt", ".pth", ".ckpt")


def find_file(source: Path) -> Path:
    """`source` itself, or the adapter's file in that folder."""
    files = [source / _USUAL_NAME] if (source / _USUAL_NAME).is_file() else checkpoint_files(source)
    if len(files) > 1:
        raise ValueError(f"{source} has several files, such as {files[0].name}; name one of them")
    return files[0]


def read_file(file: Path) -> Adapter:
    tensors, header = read_state(file), {}
    if is_safetensors(file):
        with safetensors.safe_open(file, "np") as opened:
            header = dict(opened.metadata() or {})
    settings: dict[str, Settings] = defaultdict(lambda: {"peft_type": "LORA"})
    try:  # A pipeline's file has each setting under its model's name, as in `unet.r`.
        for key, value in json.loads(header.pop(_SETTINGS_KEY, None) or "{}").items():
            component, dot, name = key.rpartition(".")
            settings[component + dot][name] = value
    except (ValueError, AttributeError):
        raise ValueError(f"the {_SETTINGS_KEY} of {file} is not a JSON object") from None
    adapter = parse_adapter(file, tensors, dict(settings))
    adapter.metadata = {key: text for key, text in header.items() if key not in _HASH_KEYS}
    return adapter


@contextlib.contextmanager
def file_writer(output: Path, *inputs: Path) -> Iterator[Callable[[Adapter], None]]:
    """A function that writes an adapter as `output`, or into it if it does not name a file.

    Entering the block finds whatever would stop the writing. If it fails, nothing is changed.
    """
    if output.suffix.lower() in _PICKLE_SUFFIXES:
        raise ValueError(f"cannot write {output}: end its name in .safetensors, or name a folder")
    is_file = output.suffix.lower() == ".safetensors" and not output.is_dir()
    file = output if is_file else output / _USUAL_NAME
    refuse_overwrite(output, *inputs)
    refuse_overwrite(file, *inputs)
    with contextlib.nullcontext() if is_file else new_folder(output), atomic_path(file) as path:
        yield lambda adapter: safetensors.torch.save_file(adapter.tensors(), path, _header(adapter))


def _header(adapter: Adapter) -> dict[str, str]:
    header = adapter.metadata | {"format": "pt"}
    if by_prefix := adapter.settings_to_store():
        flat = {prefix + key: x for prefix, own in by_prefix.items() for key, x in own.items()}
        header[_SETTINGS_KEY] = json.dumps(flat)
    if any(key.startswith("ss_network_") for key in header):  # kohya's record of the rank.
        largest = str(max(adapter.ranks))
        rank = largest if len(adapter.ranks) == 1 else "Dynamic"
        header |= {"ss_network_dim": rank, "ss_network_alpha": largest}
    return header
