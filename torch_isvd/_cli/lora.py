"""`torch-isvd extract-lora` and `resize-lora`."""

import argparse
import json
from pathlib import Path
from typing import Any

from .._models.lora.architecture import Kind
from .._models.lora.extract import extract_lora
from .._models.lora.factors import RankChoice
from .._models.lora.report import AdapterReport
from .._models.lora.resize import resize_lora
from .options import add_device, add_json, add_selection, add_trust

_KINDS: dict[Kind, str] = {
    "linear": "linear layers, whose weight is outputs by inputs",
    "transposed": "linear layers whose weight is inputs by outputs, as in GPT-2",
    "embedding": "embeddings",
}


def add_parser(subparsers: Any) -> None:
    summary = "write the difference of two checkpoints as a peft LoRA adapter"
    parser = subparsers.add_parser("extract-lora", help=summary, description=summary)
    text = "the model before tuning: a model folder, safetensors or a state dict"
    parser.add_argument("base", type=Path, help=text)
    parser.add_argument("tuned", type=Path, help="the model after tuning, in any of those forms")
    _add_shared(parser)
    add_selection(parser)
    add_trust(parser)
    text = "Without a config.json these are guessed. Each flag takes a glob, and may be repeated."
    kinds = parser.add_argument_group("kinds of layer", text)
    for kind, text in _KINDS.items():
        kinds.add_argument(f"--{kind}", action="append", metavar="PATTERN", help=text)
    parser.set_defaults(run=_extract)

    summary = "write a peft LoRA adapter again at a lower rank"
    parser = subparsers.add_parser("resize-lora", help=summary, description=summary)
    parser.add_argument("adapter", type=Path, help="the folder that peft saved")
    _add_shared(parser)
    parser.set_defaults(run=_resize)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="the adapter to write")
    add("--rank", type=int, help="the highest rank of any layer")
    add("--energy", type=float, help="the share of each layer's change to keep, such as 0.95")
    add_json(parser)
    add_device(parser)


def _extract(arguments: argparse.Namespace) -> None:
    report = extract_lora(
        arguments.base,
        arguments.tuned,
        arguments.output,
        RankChoice(arguments.rank, arguments.energy, arguments.device),
        include=arguments.include,
        exclude=arguments.exclude,
        stated_kinds={kind: getattr(arguments, kind) for kind in _KINDS},
        trust_remote_code=arguments.trust_remote_code,
    )
    _show(report, arguments)


def _resize(arguments: argparse.Namespace) -> None:
    target = RankChoice(arguments.rank, arguments.energy, arguments.device)
    _show(resize_lora(arguments.adapter, arguments.output, target), arguments)


def _show(report: AdapterReport, arguments: argparse.Namespace) -> None:
    table = f"{report}\n\nwrote the adapter to {arguments.output}"
    print(json.dumps(report.to_dict(), indent=2) if arguments.json else table)
