"""`torch-isvd decompose`."""

import argparse
from pathlib import Path
from typing import Any

from .._files.decompose import decompose_file
from .options import add_device, byte_size

_METHOD_OPTIONS = {
    "tol": (float, "work until each residual is within TOL times the largest singular value"),
    "refine": (int, "take this many refinement steps, or at most this many with --tol"),
    "sketches": (int, "how many random sketches to average"),
    "oversample": (int, "how many columns each sketch has beyond the rank"),
    "power_iters": (int, "power iterations on each sketch, two passes each (default: 0)"),
    "seed": (int, "the seed of the random sketches (default: 0)"),
}
_KEYWORDS = (
    *("name", "output", "device", "max_memory", "header", "index", "separator", "decimal"),
    "drop_columns",
    *_METHOD_OPTIONS,
)


def add_parser(subparsers: Any) -> None:
    summary = "decompose a matrix on disk, which need not fit in memory"
    parser = subparsers.add_parser("decompose", help=summary, description=summary)
    add = parser.add_argument
    add(
        "source",
        type=Path,
        help=".npy, .npz, safetensors, .pt, Matrix Market, CSV, TSV or word vectors",
    )
    text = "the file for U, S and Vh: .safetensors, .npz or .pt"
    add("-o", "--output", type=Path, required=True, help=text)
    add("--rank", type=int, required=True, help="how many singular values and vectors to find")
    add("--name", help="the matrix to take from a file that has several")
    add_device(parser)
    text = "working memory beside the matrix, such as 2GB (default: 3/4 of the device's)"
    add("--max-memory", type=byte_size, metavar="SIZE", help=text)

    text = "These are told from the file. Where it leaves a doubt, a message asks for one."
    add = parser.add_argument_group("CSV and TSV", text).add_argument
    switch = argparse.BooleanOptionalAction
    add("--header", action=switch, help="whether the first row names the columns")
    add("--index", action=switch, help="whether the first column names the rows")
    text = r"the character between cells; \t is a tab"
    add("--separator", type=lambda given: given.replace(r"\t", "\t"), metavar="CHAR", help=text)
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    text = "leave out the column of this name, or else of this number (from 1); may be repeated"
    add("--drop-column", dest="drop_columns", action="append", metavar="COLUMN", help=text)

    text = "By default the work goes on until every singular value is within 1 percent."
    add = parser.add_argument_group("accuracy and method", text).add_argument
    for option, (kind, text) in _METHOD_OPTIONS.items():
        metavar = "N" if kind is int else None
        add(f"--{option.replace('_', '-')}", type=kind, metavar=metavar, help=text)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    given = {key: x for key, x in vars(arguments).items() if key in _KEYWORDS and x is not None}
    result = decompose_file(arguments.source, arguments.rank, **given)
    print(f"matrix: {len(result.U)} x {result.Vh.shape[1]}")
    if result.left_out:
        print("left out:", "; ".join(result.left_out))
    print(f"passes: {result.passes}")
    print("singular values:", *(f"{value:.6g}" for value in result.S.tolist()))
    print(f"wrote U, S and Vh to {arguments.output}")
