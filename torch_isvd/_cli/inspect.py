"""`torch-isvd inspect`."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from torch import Tensor

from .._files.checkpoints import Checkpoint
from .._matrices.norms import frobenius_norm
from .._models.report import format_table
from .._op.api import isvdvals
from .._support.atomic import atomic_path, refuse_overwrite
from .._support.checks import check_count
from .._support.progress import progress
from .options import add_device
from .sources import add_source_arguments, inputs_of, selected_weights
from .spectra_plot import check_plot, plot_spectra

_KEY = """\
energy  how much of the weight (its sum of squares) two factors of that rank keep
size    their parameters as a share of the weight's; at 100% or more, nothing is saved
-       the rank is more than the weight has
A weight compresses well where much energy fits in a small size."""


def add_parser(subparsers: Any) -> None:
    summary = "show each weight's spectrum, and what each rank would keep"
    parser = subparsers.add_parser("inspect", help=summary, description=summary)
    add_source_arguments(parser)
    text = "the ranks to compare (default: 8 32 128)"
    parser.add_argument(
        "--ranks", type=int, nargs="+", default=[8, 32, 128], metavar="RANK", help=text
    )
    text = "also draw the singular values, into a .png, .svg or .pdf file"
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help=text)
    add_device(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    ranks = sorted({check_count("--ranks", rank, 1) for rank in arguments.ranks})
    checkpoint = Checkpoint(arguments.source)
    names = list(selected_weights(checkpoint.outline, arguments))
    with contextlib.ExitStack() as stack:
        if arguments.plot:  # Whatever would stop the drawing is found before the work.
            refuse_overwrite(arguments.plot, *inputs_of(arguments.source))
            image_format = check_plot(arguments.plot, names)
            temporary = stack.enter_context(atomic_path(arguments.plot))
        layers = [
            _describe(name, checkpoint[name].to(arguments.device), ranks)
            for name in progress(names, "decomposing")
        ]
        if arguments.plot:
            spectra = {layer["name"]: layer["singular_values"] for layer in layers}
            plot_spectra(spectra).savefig(temporary, format=image_format, dpi=100)
    print(json.dumps({"weights": layers}, indent=2) if arguments.json else _table(layers, ranks))


def _describe(name: str, weight: Tensor, ranks: list[int]) -> dict[str, Any]:
    matrix, finite = weight.flatten(1), bool(weight.isfinite().all())
    values = isvdvals(matrix, min(ranks[-1], *matrix.shape)).tolist() if finite else []
    scale = max(values, default=0.0) or 1.0  # Unscaled squares could overflow or vanish.
    squares = [(value / scale) ** 2 for value in values]
    total = (float(frobenius_norm(matrix)) / scale) ** 2 if finite else 0.0
    kept = [
        {
            "rank": rank,
            "energy": min(sum(squares[:rank]) / total, 1.0) if total else 1.0,
            "parameters": rank * sum(matrix.shape) / matrix.numel(),
        }
        for rank in ranks
        if rank <= len(values)
    ]
    shape = list(weight.shape)
    return {"name": name, "shape": shape, "finite": finite, "singular_values": values, "kept": kept}


def _table(layers: list[dict[str, Any]], ranks: list[int]) -> str:
    rows = [
        ["", "", "largest", *(f"at rank {rank}:" for rank in ranks)],
        ["weight", "shape", "singular value", *["energy in size"] * len(ranks)],
    ]
    for layer in layers:
        first = f"{layer['singular_values'][0]:.4g}" if layer["finite"] else "NaN or inf"
        cells = [f"{kept['energy']:.1%} in {kept['parameters']:.0%}" for kept in layer["kept"]]
        cells += ["-"] * (len(ranks) - len(cells))
        rows.append([layer["name"], " x ".join(map(str, layer["shape"])), first, *cells])
    return f"{format_table(rows)}\n\n{_KEY}"
