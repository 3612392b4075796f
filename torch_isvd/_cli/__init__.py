"""The `torch-isvd` command. Each module's `add_parser` adds its subcommands."""

import argparse
import importlib.metadata
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from . import compensate, compress, decompose, demo, inspect, lora

# The kinds of error that are raised on purpose, whose messages need no type before them.
_EXPLAINED = (ValueError, TypeError, OSError, ImportError, MemoryError, torch.OutOfMemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    usual_format, warnings.formatwarning = warnings.formatwarning, _warning_line
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader has seen enough, as in `torch-isvd inspect ... | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit.
        return 1
    except Exception as error:
        if arguments.traceback:
            raise
        print(f"torch-isvd: error: {_error_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-isvd: interrupted", file=sys.stderr)
        return 130
    finally:
        warnings.formatwarning = usual_format
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torch-isvd", description="Truncated SVD for PyTorch.")
    parser.add_argument("--version", action="version", version=f"torch-isvd {_version()}")
    parser.add_argument(
        "--traceback", action="store_true", help="show where an error arose, for a bug report"
    )
    subparsers = parser.add_subparsers(required=True, metavar="command")
    for command in (demo, inspect, compress, compensate, decompose, lora):
        command.add_parser(subparsers)
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("torch_isvd")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _warning_line(message: Warning | str, *args: Any, **kwargs: Any) -> str:
    return f"torch-isvd: warning: {message}\n"


def _error_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError) and not text:
        return "out of memory"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, _EXPLAINED):
        return text
    return f"{type(error).__name__}: {text} (`torch-isvd --traceback ...` shows where)"
