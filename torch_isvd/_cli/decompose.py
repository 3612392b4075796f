"""`torch-isvd decompose`."""

import argparse
from pathlib import Path
from typing import Any

from .._files.decompose import decompose_file

_OPTIONS = ("sketches", "oversample", "power_iters", "refine", "tol", "seed", "max_memory")


def add_parser(subparsers: Any) -> None:
    summary = "decompose a matrix on disk, which need not fit in memory"
    parser = subparsers.add_parser("decompose", help=summary, description=summary)
    parser.add_argument("source", type=Path, help=".npy, safetensors, sparse .npz or Matrix Market")
    parser.add_argument("-o", "--output", type=Path, required=True, help=".npz or safetensors")
    parser.add_argument("--rank", type=int, required=True)
    parser.add_argument("--name", help="the tensor to take from a safetensors file")
    for option in _OPTIONS:
        kind = float if option == "tol" else int
        parser.add_argument(f"--{option.replace('_', '-')}", type=kind, help="as in isvd")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    given = {key: x for key, x in vars(arguments).items() if key in _OPTIONS and x is not None}
    result = decompose_file(
        arguments.source, arguments.rank, name=arguments.name, output=arguments.output, **given
    )
    print(f"passes: {result.passes}")
    print("singular values:", *(f"{value:.6g}" for value in result.S.tolist()))
    print(f"wrote U, S and Vh to {arguments.output}")
