"""Options that several subcommands take."""

import argparse
import re
from decimal import Decimal

import torch

_SIZE = re.compile(r"(\d+\.?\d*(?:e\d{1,2})?|\.\d+)\s*(?:([kmgt])(i?))?b?")


def byte_size(text: str) -> int:
    """The bytes in a size such as `2GB` (powers of 1000), `512MiB` (of 1024) or `1000000`."""
    match = _SIZE.fullmatch(text.strip().lower().replace("_", ""))
    if match:
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        if size := int(Decimal(number) * (1024 if binary else 1000) ** power):
            return size
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a positive size; write it like 2GB, 512MiB or 1000000 (bytes)"
    )


def device(text: str) -> torch.device:
    """The device that `text` names, if this machine can compute on it."""
    try:
        named = torch.device(text)
    except RuntimeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a device; write it like cpu, cuda, cuda:1 or mps"
        ) from None
    if named.type == "cpu":
        return torch.device("cpu")
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if accelerator else 0
    if accelerator and named.type == accelerator.type and (named.index or 0) < count:
        return named
    usable = ["cpu", *(f"{accelerator}:{index}" for index in range(count))]
    raise argparse.ArgumentTypeError(f"{text} is not available; there is {', '.join(usable)}")


def add_device(parser: argparse.ArgumentParser) -> None:
    text = "where to compute, such as cuda, cuda:1 or mps (default: cpu)"
    parser.add_argument("--device", type=device, default="cpu", help=text)


def add_selection(parser: argparse.ArgumentParser) -> None:
    for name in ("include", "exclude"):
        text = f"{name} the layers whose names match this glob, such as '*.q_proj'; may be repeated"
        parser.add_argument(f"--{name}", action="append", metavar="PATTERN", help=text)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON and not a table")


def add_pad(parser: argparse.ArgumentParser) -> None:
    text = "fill every layer with zeros up to the largest rank, for runtimes that need one rank"
    parser.add_argument("--pad", action="store_true", help=text)


def add_trust(parser: argparse._ActionsContainer) -> None:
    text = "run the Python code that comes with a model folder; only if you trust its author"
    parser.add_argument("--trust-remote-code", action="store_true", help=text)
