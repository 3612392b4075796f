"""`torch-isvd extract-lora` and `resize-lora`."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any, get_args

from .._models.lora.architecture import Kind
from .._models.lora.contents import Format
from .._models.lora.extract import Output, extract_lora
from .._models.lora.factors import RankChoice
from .._models.lora.report import AdapterReport
from .._models.lora.resize import resize_lora
from .options import add_device, add_json, add_pad, add_selection, add_trust

_KINDS: dict[Kind, str] = {
    "linear": "linear layers, whose weight is outputs by inputs",
    "transposed": "linear layers whose weight is inputs by outputs, as in GPT-2",
    "embedding": "embeddings",
}


def add_parser(subparsers: Any) -> None:
    summary = "write the difference of two checkpoints as a LoRA adapter"
    parser = subparsers.add_parser("extract-lora", help=summary, description=summary)
    text = "the model before tuning: a model folder, safetensors or a state dict"
    parser.add_argument("base", type=Path, help=text)
    parser.add_argument("tuned", type=Path, help="the model after tuning, in any of those forms")
    _add_shared(parser)
    text = "a peft folder (the default), or the single file of diffusers or of kohya's scripts"
    parser.add_argument("--format", choices=get_args(Format), default="peft", help=text)
    text = "in a single file, the model's name in its pipeline (default: unet or transformer)"
    parser.add_argument("--prefix", metavar="NAME", help=text)
    text = "leave out heads, new tokens, norms and biases, for runtimes that take only factors"
    parser.add_argument("--factors-only", action="store_true", help=text)
    add_selection(parser)
    add_trust(parser)
    text = "Without a config.json these are guessed. Each flag takes a glob, and may be repeated."
    kinds = parser.add_argument_group("kinds of layer", text)
    for kind, text in _KINDS.items():
        kinds.add_argument(f"--{kind}", action="append", metavar="PATTERN", help=text)
    parser.set_defaults(run=_extract)

    summary = "write a LoRA adapter again at a lower rank, in the same format"
    parser = subparsers.add_parser("resize-lora", help=summary, description=summary)
    parser.add_argument("adapter", type=Path, help="a peft folder, or a diffusers or kohya file")
    _add_shared(parser)
    parser.set_defaults(run=_resize)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "the folder to write, or a .safetensors file in diffusers' or kohya's format"
    add("-o", "--output", type=Path, required=True, help=text)
    add("--rank", type=int, help="the highest rank of any layer")
    add("--energy", type=float, help="the share of each layer's change to keep, such as 0.95")
    add_pad(parser)
    add_json(parser)
    add_device(parser)


def _extract(arguments: argparse.Namespace) -> None:
    path, file_format = arguments.output, arguments.format
    if file_format == "peft" and path.suffix == ".safetensors":
        warnings.warn(f"{path} will be a peft folder; --format writes a single file", stacklevel=1)
    report = extract_lora(
        arguments.base,
        arguments.tuned,
        Output(path, file_format, arguments.prefix, _pads(arguments), arguments.factors_only),
        RankChoice(arguments.rank, arguments.energy, arguments.device),
        include=arguments.include,
        exclude=arguments.exclude,
        stated_kinds={kind: getattr(arguments, kind) for kind in _KINDS},
        trust_remote_code=arguments.trust_remote_code,
    )
    _show(report, arguments)


def _resize(arguments: argparse.Namespace) -> None:
    target = RankChoice(arguments.rank, arguments.energy, arguments.device)
    report = resize_lora(arguments.adapter, arguments.output, target, pad=_pads(arguments))
    _show(report, arguments)


def _pads(arguments: argparse.Namespace) -> bool:
    """`--rank` alone asks for one rank, so it pads too."""
    return arguments.pad or arguments.energy is None


def _show(report: AdapterReport, arguments: argparse.Namespace) -> None:
    table = f"{report}\n\nwrote the adapter to {arguments.output}"
    print(json.dumps(report.to_dict(), indent=2) if arguments.json else table)
