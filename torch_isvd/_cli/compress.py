"""`torch-isvd compress`."""

import argparse
import json
from collections import Counter
from pathlib import Path
from typing import Any

from torch import Tensor

from .._atomic import refuse_overwrite
from .._checks import check_count
from .._compression import storage
from .._compression.budget import Target
from .._compression.compress import compress
from .._compression.factorize import Candidate, factorize, sizes_of
from .._compression.report import CompressionReport
from .._compression.selection import choose, memory_key
from ..nn._factored import balanced
from . import checkpoints


def add_parser(subparsers: Any) -> None:
    summary = "compress a checkpoint into a file that torch_isvd.load reads"
    parser = subparsers.add_parser("compress", help=summary, description=summary)
    add_source_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, help="the file to write")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--rank", type=int, help="the rank of every layer")
    target.add_argument("--ratio", type=float, help="the share of parameters to keep")
    target.add_argument("--energy", type=float, help="each layer's share of energy to keep")
    parser.add_argument("--calibration", type=Path, help="text, a sample a line (model folders)")
    parser.add_argument("--max-length", type=int, default=256, help="tokens of each line to use")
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
    refuse_overwrite(arguments.output, *inputs_of(arguments), arguments.calibration)
    target = Target(arguments.rank, arguments.ratio, arguments.energy)
    if checkpoints.is_transformers_folder(arguments.source):
        report = _compress_model(arguments, target)
    elif arguments.calibration:
        raise ValueError("--calibration runs the model, so it needs a transformers model folder")
    else:
        report = _compress_state(arguments, target)
    print(json.dumps(report.to_dict(), indent=2) if arguments.json else report)


def _compress_model(arguments: argparse.Namespace, target: Target) -> CompressionReport:
    lines = arguments.calibration and checkpoints.read_lines(arguments.calibration)
    model = checkpoints.read_model(arguments.source)
    length = check_count("--max-length", arguments.max_length, 1)
    batches = lines and checkpoints.text_batches(lines, arguments.source, model, length)
    patterns = {"include": arguments.include, "exclude": arguments.exclude}
    report = compress(model, **vars(target), calibration=batches, **patterns)
    storage.save(model, arguments.output)
    return report


def _compress_state(arguments: argparse.Namespace, target: Target) -> CompressionReport:
    """Without the architecture, each weight is taken as its first dimension by the rest."""
    state, candidates = checkpoints.read_state(arguments.source), {}
    owners = Counter(map(memory_key, state.values()))
    total = sum({memory_key(tensor): tensor.numel() for tensor in state.values()}.values())
    for key, weight in selected_weights(state, arguments).items():
        bias = state.get(key.removesuffix("weight") + "bias", weight[:0])
        tied = owners[memory_key(weight)] > 1
        matrices = "tied to another module" if tied else weight.flatten(1)[None]
        name, parameters = key.removesuffix(".weight"), weight.numel() + bias.numel()
        candidates[key] = Candidate.of(name, tuple(weight.shape), parameters, matrices)
    target.check_reachable(sizes_of(candidates))
    factors, report = factorize(candidates, target, {}, total)
    shapes = {key: state[key].shape for key in factors}
    for key, pair in factors.items():
        dtype = state.pop(key).dtype
        state[f"{key}.left"], state[f"{key}.right"] = (x.to(dtype) for x in balanced(*pair))
    storage.write(state, shapes, arguments.output)
    return report
