"""peft's adapter folder: `adapter_config.json`, `adapter_model.safetensors` and a tokenizer."""

import contextlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import safetensors.torch
from torch import Tensor, nn

from ..._files.checkpoints import read_json, read_state
from ..._support.atomic import atomic_path, new_folder, refuse_overwrite
from .architecture import architecture_of
from .contents import PEFT_PREFIX, Adapter, new_adapter, parse_adapter
from .factors import LoraPair
from .settings import new_settings

_CONFIG = "adapter_config.json"
_WEIGHTS = "adapter_model.safetensors"
_OLD_WEIGHTS = "adapter_model.bin"
_TOKENIZER_FILES = (
    *("tokenizer.*", "tokenizer_config.json", "tokenization_*.py", "special_tokens_map.json"),
    *("added_tokens.json", "vocab.*", "merges.txt", "*.model", "*.tiktoken"),
    *("chat_template.*", "*processor_config.json"),
)
# Weights and an optimiser's state belong to the old factors, and so are not copied.
_WEIGHT_ENDS = (".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".gguf", ".index.json")


def write_adapter(
    folder: Path,
    factors: Mapping[str, tuple[Tensor, Tensor]],
    model: nn.Module,
    *,
    base: str | Path | None = None,
    pad: bool = False,
) -> None:
    """Write a peft LoRA adapter for `model`. If that fails, `folder` is left as it was.

    Args:
        folder: where to write. Call `check_folder` on it before long work.
        factors: `(B, A)` by module name, on any device. `B @ A` is the layer's change as outputs by
            inputs, however the layer stores its weight: B is `(outputs, rank)`, and A is
            `(rank, inputs)`. A convolution's inputs are its channels times its kernel, and an
            embedding's are its tokens. Both are stored in A's dtype. Rank 0 leaves a layer out.
        model: the model that the adapter is for. Only its class and its layers' types are read.
        base: the folder or hub name from which `AutoPeftModel` loads the model. The default is
            the place that `model` was loaded from.
        pad: whether zeros fill every layer up to the largest rank.
    """
    layers = {}
    for name, (B, A) in factors.items():
        if len(A):
            layer = model.get_submodule(name)
            if isinstance(layer, (nn.Conv1d, nn.Conv2d, nn.Conv3d)):
                A = A.reshape(len(A), -1, *layer.kernel_size)
                B = B.reshape(len(B), -1, *[1] * len(layer.kernel_size))
            layers[name] = LoraPair(
                A.detach().cpu(), B.detach().cpu(), isinstance(layer, nn.Embedding)
            )
    if not layers:
        raise ValueError("every layer has rank 0, so there is no adapter to write")
    base = base or getattr(model, "name_or_path", None)
    architecture = architecture_of(model, with_tensors=False)
    adapter = new_adapter(layers, new_settings(architecture, list(layers), base), {})
    if pad:
        adapter.pad()
    with folder_writer(folder) as write:
        write(adapter)


def check_folder(folder: Path, *inputs: Path) -> None:
    """Raise if an adapter cannot be written into `folder`, or would replace one of `inputs`."""
    refuse_overwrite(folder, *inputs)
    for name in (_CONFIG, _WEIGHTS):
        refuse_overwrite(folder / name, *inputs, *(source / name for source in inputs))
    if (folder / "config.json").exists() and not is_adapter(folder):
        raise ValueError(
            f"{folder} holds a model, which transformers would then always load with the adapter; "
            "choose another output"
        )
    is_new = not folder.exists()
    if not (folder.parent if is_new else folder).is_dir():
        problem = f"the folder {folder.parent} does not exist" if is_new else "it is not a folder"
        raise NotADirectoryError(f"cannot write into {folder}: {problem}")


def is_adapter(folder: Path) -> bool:
    return (folder / _CONFIG).is_file()


def folder_of(source: Path) -> Path | None:
    """The peft folder that `source` is, or whose settings or weights it is; otherwise `None`."""
    folder = source.parent if source.name in (_CONFIG, _WEIGHTS, _OLD_WEIGHTS) else source
    if is_adapter(folder):
        return folder
    if any((folder / name).is_file() for name in (_WEIGHTS, _OLD_WEIGHTS)):
        raise FileNotFoundError(f"{folder} lacks peft's {_CONFIG}, which holds the scaling")
    return None


def read_folder(folder: Path) -> Adapter:
    is_old = not (folder / _WEIGHTS).exists() and (folder / _OLD_WEIGHTS).exists()
    settings = read_json(folder / _CONFIG)
    stored = read_state(folder / (_OLD_WEIGHTS if is_old else _WEIGHTS))
    tensors = {PEFT_PREFIX + key.removeprefix(PEFT_PREFIX): x for key, x in stored.items()}
    return parse_adapter(folder, tensors, {PEFT_PREFIX: settings})


def files_beside(folder: Path) -> list[Path]:
    """The files of `folder` that are neither weights nor settings, such as a tokenizer's."""
    files = (file for file in sorted(folder.iterdir()) if file.is_file())
    ends = (*_WEIGHT_ENDS, _CONFIG)
    return [x for x in files if not x.name.endswith(ends) and x.name != "config.json"]


def is_tokenizer_file(file: Path) -> bool:
    return any(map(file.match, _TOKENIZER_FILES))


@contextlib.contextmanager
def folder_writer(
    folder: Path, *inputs: Path, copies: Sequence[Path] = ()
) -> Iterator[Callable[[Adapter], None]]:
    """A function that writes an adapter into `folder`, which also gets the files `copies`.

    Entering the block finds whatever would stop the writing. If it fails, nothing is changed.
    """
    check_folder(folder, *inputs)
    with new_folder(folder), contextlib.ExitStack() as stack:
        config, weights = (
            stack.enter_context(atomic_path(folder / x)) for x in (_CONFIG, _WEIGHTS)
        )
        for file in copies:  # A tokenizer must match the adapter. Other files may be the user's.
            if is_tokenizer_file(file) or not (folder / file.name).exists():
                shutil.copyfile(file, stack.enter_context(atomic_path(folder / file.name)))

        def write(adapter: Adapter) -> None:
            safetensors.torch.save_file(adapter.tensors(), weights, {"format": "pt"})
            settings = adapter.settings_to_store()[PEFT_PREFIX]
            config.write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")

        yield write
