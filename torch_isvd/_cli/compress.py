"""`torch-isvd compress`."""

import argparse
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._atomic import atomic_path, refuse_overwrite
from .._checks import check_count
from .._compression import file_format, storage
from .._compression.budget import Target
from .._compression.compress import compress
from .._compression.report import CompressionReport
from .._compression.selection import choose
from .._compression.state_dicts import compress_state
from . import checkpoints
from .options import add_device, byte_size

_DTYPES = ("float32", "bfloat16", "float16")
_FACTOR_PAIRS = [
    (".left", ".right"),
    (".pivots", ".coefficients"),
    ("weight_left", "weight_right"),
    (".weight", ".first.weight"),  # save_pretrained leaves a placeholder beside the factors.
]
# A model folder may hold its weights in several formats. None of them belongs in the new folder.
_WEIGHT_FILES = ["*.safetensors", "*.bin", "*.pt", "*.pth", "*.h5", "*.msgpack", "*.ot", "*.gguf"]
_WEIGHT_FILES += ["*.index.json", "*.onnx", "onnx", "openvino", "original", "checkpoint-*", ".*"]


def add_parser(subparsers: Any) -> None:
    summary = "store a model's weights as low-rank factors"
    parser = subparsers.add_parser("compress", help=summary, description=summary)
    add_source_arguments(parser)
    add = parser.add_argument
    text = (
        "a file for torch_isvd.load; or, if it ends in / or is an empty folder, a whole model "
        "folder for from_pretrained"
    )
    add("-o", "--output", required=True, help=text)
    target = parser.add_mutually_exclusive_group(required=True).add_argument
    target("--rank", type=int, help="give every layer this rank")
    target("--ratio", type=float, help="keep this share of the layers' parameters, such as 0.7")
    target("--energy", type=float, help="keep this share of each layer's squared singular values")
    text = "round every rank to a multiple of N, such as 8 or 64 for a GPU"
    add("--multiple-of", type=int, default=1, metavar="N", help=text)
    text = "working memory beside the model, such as 2GB (default: half of what is free)"
    add("--max-memory", type=byte_size, metavar="SIZE", help=text)
    add_device(parser)
    add("--dtype", choices=_DTYPES, help="convert the weights to this first (default: as stored)")

    add = parser.add_argument_group("for a transformers model folder").add_argument
    text = "text like the model's real input, one sample a line; trained models need it"
    add("--calibration", type=Path, metavar="FILE", help=text)
    text = "use this many tokens of each calibration line (default: 256)"
    add("--max-length", type=int, default=256, metavar="TOKENS", help=text)
    text = "store linear layers by their pivot rows: better quality at the same size"
    add("--pivot", action="store_true", help=text)
    text = "then fit the factors to the original model on the calibration text: better, but slower"
    add("--refit", type=int, nargs="?", const=True, default=False, metavar="PASSES", help=text)
    text = "run the Python code that comes with the model; only if you trust its author"
    add("--trust-remote-code", action="store_true", help=text)
    parser.set_defaults(run=run)


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, help="safetensors, a state dict, or a model folder")
    for name in ("include", "exclude"):
        text = f"a glob pattern of layer names to {name}; may be repeated"
        parser.add_argument(f"--{name}", action="append", metavar="PATTERN", help=text)
    parser.add_argument("--json", action="store_true", help="print JSON and not a table")


def inputs_of(arguments: argparse.Namespace) -> list[Path]:
    """What must not be overwritten."""
    source = arguments.source
    described = [*source.glob("*.json"), *source.glob("*.txt")] if source.is_dir() else [source]
    return [*checkpoints.checkpoint_files(source), *described]


def selected_weights(state: dict[str, Tensor], arguments: argparse.Namespace) -> dict[str, Tensor]:
    """The selected floating-point `.weight` tensors of 2 or more dimensions, by their own names."""
    for end, partner in _FACTOR_PAIRS:
        if any(key.endswith(end) and key.removesuffix(end) + partner in state for key in state):
            raise ValueError(
                f"{arguments.source} is already compressed; give the original, or load it into "
                "its model and save that after torch_isvd.decompress"
            )
    keys = [
        key
        for key, tensor in state.items()
        if (key == "weight" or key.endswith(".weight"))
        and tensor.ndim >= 2
        and tensor.numel() > 0
        and (tensor.is_complex() or (tensor.is_floating_point() and tensor.itemsize > 1))
    ]
    names = ([key, key.removesuffix(".weight")] for key in keys)
    return {key: state[key] for key in choose(names, arguments.include, arguments.exclude)}


def run(arguments: argparse.Namespace) -> None:
    output, source = Path(arguments.output), arguments.source
    wants_folder = arguments.output.endswith(("/", os.sep)) or output.is_dir()
    refuse_overwrite(output, source, *inputs_of(arguments), arguments.calibration)
    target = Target(arguments.rank, arguments.ratio, arguments.energy, arguments.multiple_of)
    if not checkpoints.is_transformers_folder(source):
        needs = {"--calibration": arguments.calibration, "--refit": arguments.refit}
        needs |= {"--pivot": arguments.pivot, "writing a folder": wants_folder}
        if asked := [name for name, value in needs.items() if value]:
            raise ValueError(f"{asked[0]} needs the model, so give a transformers model folder")
    elif arguments.refit and not arguments.calibration:
        raise ValueError("--refit needs --calibration")
    report = (_to_folder if wants_folder else _to_file)(arguments, target, output)
    print(json.dumps(report.to_dict(), indent=2) if arguments.json else report)


def _to_file(arguments: argparse.Namespace, target: Target, output: Path) -> CompressionReport:
    with atomic_path(output) as temporary:  # Entered first, so that a bad output is found early.
        if checkpoints.is_transformers_folder(arguments.source):
            model, report = _compressed_model(arguments, target)
            storage.save(model, temporary)
        else:
            contents, report = _compressed_state(arguments, target)
            file_format.write(contents, temporary)
    return report


def _to_folder(arguments: argparse.Namespace, target: Target, output: Path) -> CompressionReport:
    """The folder appears whole or not at all, with the source's tokenizer and other files."""
    output, source = output.resolve(), arguments.source.resolve()
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise FileExistsError(f"{output} exists and is not an empty folder; choose another output")
    if not output.parent.is_dir():
        raise FileNotFoundError(f"cannot write {output}: the folder {output.parent} does not exist")
    if output.is_relative_to(source):
        raise ValueError(f"{output} is inside the input; choose another output")

    with tempfile.TemporaryDirectory(dir=output.parent, prefix=".") as scratch:
        model, report = _compressed_model(arguments, target)
        new = Path(scratch, "model")
        _copy_all_but_weights(source, new)
        model.save_pretrained(new)
        new.replace(output)
    return report


def _copy_all_but_weights(source: Path, new: Path) -> None:
    """Weights in a subfolder are copied: they are another module's, as in sentence-transformers."""
    for folder, folders, files in os.walk(source):
        patterns = _WEIGHT_FILES if Path(folder) == source else [".*"]
        left_out = shutil.ignore_patterns(*patterns)(folder, folders + files)
        folders[:] = set(folders) - left_out
        (place := new / Path(folder).relative_to(source)).mkdir()
        for name in set(files) - left_out:
            shutil.copyfile(Path(folder, name), place / name)


def _compressed_model(
    arguments: argparse.Namespace, target: Target
) -> tuple[Any, CompressionReport]:
    source, trust = arguments.source, {"trust_remote_code": arguments.trust_remote_code}
    length = check_count("--max-length", arguments.max_length, 1)
    lines = arguments.calibration and checkpoints.read_lines(arguments.calibration)
    model = checkpoints.read_model(source, **trust)
    if arguments.dtype:
        for (
            parameter
        ) in model.parameters():  # Buffers, such as rotary angles, keep their precision.
            parameter.data = _converted(parameter.data, arguments.dtype)
    model.to(arguments.device)
    batches = lines and checkpoints.text_batches(lines, source, model, length, **trust)
    names = ("include", "exclude", "pivot", "refit", "max_memory")
    options = {name: getattr(arguments, name) for name in names}
    return model, compress(model, **vars(target), calibration=batches, **options)


def _compressed_state(
    arguments: argparse.Namespace, target: Target
) -> tuple[file_format.Contents, CompressionReport]:
    state = checkpoints.read_state(arguments.source)
    if arguments.dtype:  # Tensors that share memory go on doing so.
        views = {file_format.view_key(tensor): tensor for tensor in state.values()}
        views = {key: _converted(tensor, arguments.dtype) for key, tensor in views.items()}
        state = {name: views[file_format.view_key(tensor)] for name, tensor in state.items()}
    limits = {"max_memory": arguments.max_memory, "device": arguments.device}
    return compress_state(state, selected_weights(state, arguments), target, **limits)


def _converted(tensor: Tensor, dtype: str) -> Tensor:
    if not tensor.is_floating_point() or tensor.itemsize == 1:
        return tensor
    converted = tensor.to(getattr(torch, dtype))
    if converted.isinf().sum() > tensor.isinf().sum():
        raise ValueError(f"a weight is too large for {dtype}; use bfloat16 or float32")
    return converted
