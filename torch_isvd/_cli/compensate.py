"""`torch-isvd compensate`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from .._files.model_folders import is_transformers_folder, read_model
from .._models.compensate import compensate
from .._models.factorize.budget import Target
from .._models.lora.adapters import check_folder
from .calibration import add_budget, add_calibration, calibration_lines, text_batches
from .options import add_device, add_json, add_pad, add_selection, add_trust

_NO_CALIBRATION = (
    "torch-isvd: note: without calibration data, the adapter gives back little of a trained "
    "model's quality; give --calibration FILE"
)


def add_parser(subparsers: Any) -> None:
    summary = "write a LoRA adapter that brings a quantized or pruned model closer to its original"
    parser = subparsers.add_parser("compensate", help=summary, description=summary)
    add = parser.add_argument
    add("model", type=Path, help="the transformers folder of the quantized or pruned model")
    add("original", type=Path, help="the folder of the model that it was made from")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="the adapter to write")
    target = parser.add_mutually_exclusive_group(required=True).add_argument
    target("--rank", type=int, help="give every layer this rank")
    target("--ratio", type=float, help="the adapter's parameters over the weights', such as 0.05")
    target("--energy", type=float, help="remove this share of each layer's squared error")
    add_calibration(parser)
    add_pad(parser)
    add_budget(parser)
    for add_option in (add_selection, add_device, add_json, add_trust):
        add_option(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    folders, trust = [arguments.model, arguments.original], arguments.trust_remote_code
    target = Target(arguments.rank, arguments.ratio, arguments.energy, arguments.multiple_of)
    for folder in folders:
        if not is_transformers_folder(folder):
            raise ValueError(f"{folder} is not a transformers model folder")
    if arguments.refit and not arguments.calibration:
        raise ValueError("--refit needs --calibration")
    check_folder(arguments.output, *folders)
    lines, batches = calibration_lines(arguments), None
    model, original = (read_model(x, trust_remote_code=trust).to(arguments.device) for x in folders)
    if lines:
        batches = text_batches(
            lines, arguments.original, original, arguments.max_length, trust_remote_code=trust
        )
    else:
        print(_NO_CALIBRATION, file=sys.stderr)
    names = ("include", "exclude", "refit", "pad", "max_memory")
    options = vars(target) | {name: getattr(arguments, name) for name in names}
    report = compensate(model, original, arguments.output, calibration=batches, **options)
    table = f"{report}\n\nwrote the adapter to {arguments.output}"
    print(json.dumps(report.to_dict(), indent=2) if arguments.json else table)
