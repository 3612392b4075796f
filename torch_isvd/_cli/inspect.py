"""`torch-isvd inspect`."""

import argparse
import json
from pathlib import Path
from typing import Any

from torch import Tensor

from .._atomic import atomic_path, refuse_overwrite
from .._checks import check_count
from .._compression.report import format_table
from .._extras import require
from .._op.api import isvdvals
from .._progress import progress
from .checkpoints import read_state
from .compress import add_source_arguments, inputs_of, selected_weights


def add_parser(subparsers: Any) -> None:
    summary = "show each weight's spectrum, and what each rank would keep"
    parser = subparsers.add_parser("inspect", help=summary, description=summary)
    add_source_arguments(parser)
    parser.add_argument("--ranks", type=int, nargs="+", default=[8, 32, 128], metavar="RANK")
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help="also draw the spectra")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    ranks = sorted({check_count("--ranks", rank, 1) for rank in arguments.ranks})
    if arguments.plot:
        refuse_overwrite(arguments.plot, *inputs_of(arguments))
        require("matplotlib.figure", "plot")
    weights = selected_weights(read_state(arguments.source), arguments)
    layers = [_describe(name, weights[name], ranks) for name in progress(weights, "decomposing")]
    if arguments.plot:
        _plot(layers, arguments.plot)
    print(json.dumps({"weights": layers}, indent=2) if arguments.json else _table(layers, ranks))


def _describe(name: str, weight: Tensor, ranks: list[int]) -> dict[str, Any]:
    matrix, finite = weight.flatten(1), bool(weight.isfinite().all())
    values = isvdvals(matrix, min(ranks[-1], *matrix.shape)).tolist() if finite else []
    total = sum(float(part.abs().double().square().sum()) for part in matrix.split(1024))
    kept = [
        {
            "rank": rank,
            "energy": min(sum(value**2 for value in values[:rank]) / total, 1.0) if total else 1.0,
            "parameters": rank * sum(matrix.shape) / matrix.numel(),
        }
        for rank in ranks
        if rank <= len(values)
    ]
    shape = list(weight.shape)
    return {"name": name, "shape": shape, "finite": finite, "singular_values": values, "kept": kept}


def _table(layers: list[dict[str, Any]], ranks: list[int]) -> str:
    rows = [["weight", "shape", "largest value", *(f"rank {rank}" for rank in ranks)]]
    for layer in layers:
        first = f"{layer['singular_values'][0]:.4g}" if layer["finite"] else "NaN or inf"
        cells = [f"{kept['energy']:.1%} in {kept['parameters']:.0%}" for kept in layer["kept"]]
        cells += ["-"] * (len(ranks) - len(cells))
        rows.append([layer["name"], " x ".join(map(str, layer["shape"])), first, *cells])
    return format_table(rows) + "\nEach cell: the energy kept, in what share of the parameters."


def _plot(layers: list[dict[str, Any]], path: Path) -> None:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for layer in layers:
        values = layer["singular_values"]
        axes.plot(range(1, len(values) + 1), values, linewidth=1, label=layer["name"])
    axes.set(xlabel="index", ylabel="singular value", yscale="log")
    if len(layers) <= 12:
        axes.legend(fontsize=7)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:] or "png", dpi=120)
