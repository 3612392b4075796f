"""The `torch-isvd` command. Each subcommand is a module with `add_parser` and `run`."""

import argparse
import sys
from collections.abc import Sequence

from . import compress, decompose, demo, inspect


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torch-isvd", description="Truncated SVD for PyTorch.")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    for command in (demo, inspect, compress, decompose):
        command.add_parser(subparsers)
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"torch-isvd: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-isvd: interrupted", file=sys.stderr)
        return 130
    return 0
