"""`torch-isvd compress`."""

import argparse
import json
import os
import shutil
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._files.checkpoints import read_state
from .._files.model_folders import is_transformers_folder, read_model
from .._models.compress import compress
from .._models.factorize.budget import Target
from .._models.report import CompressionReport
from .._models.storage import file_format
from .._models.storage import save_load as storage
from .._models.storage.state_dicts import compress_state
from .._support.atomic import atomic_folder, atomic_path, refuse_overwrite
from .calibration import add_budget, add_calibration, calibration_lines, text_batches
from .options import add_device, add_trust
from .sources import add_source_arguments, inputs_of, selected_weights

_NO_CALIBRATION = (
    "torch-isvd: note: without calibration data, a trained model usually loses most of its "
    "quality; give a transformers model folder and --calibration FILE"
)
_DTYPES = ("float32", "bfloat16", "float16")
# The file is safetensors under any name. These extensions promise another format, so they warn.
_OTHER_FORMATS = [".csv", ".tsv", ".txt", ".json", ".npy", ".npz", ".mtx", ".onnx", ".gguf", ".h5"]
_OTHER_FORMATS += [".zip", ".tar", ".gz"]
_TORCH_FORMATS = [".pt", ".pth", ".bin", ".ckpt", ".pkl"]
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
    add_budget(parser)
    add_device(parser)
    add("--dtype", choices=_DTYPES, help="convert the weights to this first (default: as stored)")

    for_models = parser.add_argument_group("for a transformers model folder")
    add = for_models.add_argument
    add_calibration(for_models)
    text = "store linear layers by their pivot rows: better quality at the same size"
    add("--pivot", action="store_true", help=text)
    add_trust(for_models)
    # Scripts may abbreviate --max-length to these, which argparse would find ambiguous.
    hidden = {"default": argparse.SUPPRESS, "help": argparse.SUPPRESS}
    add("--m", "--ma", "--max", "--max-", dest="max_length", type=int, **hidden)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    output, source = Path(arguments.output), arguments.source
    wants_folder = arguments.output.endswith(("/", os.sep)) or output.is_dir()
    refuse_overwrite(output, *inputs_of(source), arguments.calibration)
    target = Target(arguments.rank, arguments.ratio, arguments.energy, arguments.multiple_of)
    if not is_transformers_folder(source):
        if wants_folder and not output.is_dir():
            text = f"writing a folder needs a transformers model, so {output} will be a file"
            warnings.warn(text, stacklevel=2)
            wants_folder = False
        needs = {"--calibration": arguments.calibration, "--refit": arguments.refit}
        needs |= {"--pivot": arguments.pivot, "writing a folder": wants_folder}
        if asked := [name for name, value in needs.items() if value]:
            raise ValueError(f"{asked[0]} needs the model, so give a transformers model folder")
    elif arguments.refit and not arguments.calibration:
        raise ValueError("--refit needs --calibration")
    report = (_to_folder if wants_folder else _to_file)(arguments, target, output)
    print(json.dumps(report.to_dict(), indent=2) if arguments.json else report)


def _to_file(arguments: argparse.Namespace, target: Target, output: Path) -> CompressionReport:
    _check_extension(output)
    with atomic_path(output) as temporary:  # Entered first, so that a bad output is found early.
        if is_transformers_folder(arguments.source):
            model, report = _compressed_model(arguments, target)
            storage.save(model, temporary)
        else:
            contents, report = _compressed_state(arguments, target)
            file_format.write(contents, temporary)
    return report


def _check_extension(output: Path) -> None:
    if (suffix := output.suffix.lower()) in _OTHER_FORMATS + _TORCH_FORMATS:
        reader = "torch.load" if suffix in _TORCH_FORMATS else f"a reader of {suffix} files"
        warnings.warn(
            f"{output} will be a safetensors file; end its name in .safetensors. torch_isvd.load "
            f"reads it, and {reader} does not",
            stacklevel=2,
        )


def _to_folder(arguments: argparse.Namespace, target: Target, output: Path) -> CompressionReport:
    """The folder appears whole or not at all, with the source's tokenizer and other files."""
    if output.resolve().is_relative_to(arguments.source.resolve()):
        raise ValueError(f"{output} is inside the input; choose another output")
    with atomic_folder(output) as temporary:
        _copy_all_but_weights(arguments.source, temporary)
        model, report = _compressed_model(arguments, target)
        model.save_pretrained(temporary)
    return report


def _copy_all_but_weights(source: Path, new: Path) -> None:
    """Weights in a subfolder are copied: they are another module's, as in sentence-transformers."""
    for folder, folders, files in os.walk(source):
        patterns = _WEIGHT_FILES if Path(folder) == source else [".*"]
        left_out = shutil.ignore_patterns(*patterns)(folder, folders + files)
        folders[:] = set(folders) - left_out
        (place := new / Path(folder).relative_to(source)).mkdir(exist_ok=True)
        for name in set(files) - left_out:
            shutil.copyfile(Path(folder, name), place / name)


def _compressed_model(
    arguments: argparse.Namespace, target: Target
) -> tuple[Any, CompressionReport]:
    source, trust = arguments.source, {"trust_remote_code": arguments.trust_remote_code}
    lines = calibration_lines(arguments)
    model = read_model(source, **trust)
    if arguments.dtype:
        # Buffers, such as rotary angles, keep their precision.
        for parameter in model.parameters():
            parameter.data = _converted(parameter.data, arguments.dtype)
    model.to(arguments.device)
    batches = text_batches(lines, source, model, arguments.max_length, **trust) if lines else None
    names = ("include", "exclude", "pivot", "refit", "max_memory")
    options = {name: getattr(arguments, name) for name in names}
    if not lines:
        print(_NO_CALIBRATION, file=sys.stderr)
    return model, compress(model, **vars(target), calibration=batches, **options)


def _compressed_state(
    arguments: argparse.Namespace, target: Target
) -> tuple[file_format.Contents, CompressionReport]:
    state = read_state(arguments.source)
    for name, tensor in state.items():
        if tensor.is_quantized or tensor.layout != torch.strided:
            raise ValueError(f"{name} is sparse or quantized, which safetensors cannot hold")
    if arguments.dtype:  # Tensors that share memory go on doing so.
        views = {file_format.view_key(tensor): tensor for tensor in state.values()}
        views = {key: _converted(tensor, arguments.dtype) for key, tensor in views.items()}
        state = {name: views[file_format.view_key(tensor)] for name, tensor in state.items()}
    limits = {"max_memory": arguments.max_memory, "device": arguments.device}
    weights = selected_weights(state, arguments)
    print(_NO_CALIBRATION, file=sys.stderr)
    return compress_state(state, weights, target, **limits)


def _converted(tensor: Tensor, dtype: str) -> Tensor:
    if not tensor.is_floating_point() or tensor.itemsize == 1:
        return tensor
    converted = tensor.to(getattr(torch, dtype))
    if converted.isinf().sum() > tensor.isinf().sum():
        raise ValueError(f"a weight is too large for {dtype}; use bfloat16 or float32")
    return converted
