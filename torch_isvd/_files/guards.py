"""The checks that every reader makes before it trusts a file."""

import contextlib
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import torch

from .._planning.memory import device_memory


def first_bytes(path: Path) -> bytes:
    """The start of a regular file. Readers open it several times, so a pipe is refused."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not path.is_file():
        raise ValueError(f"{path} is a device, pipe or socket; save its contents to a file first")
    with path.open("rb") as file:
        start = file.read(64)  # Longer than any format's signature.
    if not start:
        raise ValueError(f"{path} is empty; it may be cut off")
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer; fetch the file with `git lfs pull`")
    return start


def check_fits(path: Path, needed: int) -> None:
    """Refuse to hold `needed` bytes of `path` if the machine has not that much memory."""
    if needed > (limit := device_memory(torch.device("cpu"))):
        raise MemoryError(
            f"reading {path} needs at least {needed:,} bytes of memory, "
            f"but this machine can spare {limit:,}"
        )


def check_sides(path: Path, shape: tuple[int, int], max_memory: int | None) -> None:
    """Refuse a shape too long for the working memory, before a sparse index of it is built."""
    needed = 8 * sum(shape)  # An index for each row and column; any decomposition needs more.
    limit = max_memory or device_memory(torch.device("cpu"))
    if needed > limit:
        source = "max_memory allows" if max_memory else "this machine can spare"
        raise MemoryError(
            f"{path} holds a {shape[0]} x {shape[1]} matrix, which needs over {needed:,} bytes "
            f"of working memory, but {source} {limit:,}"
        )


def matrix_shape(path: Path, shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(f"{path} holds an array of shape {tuple(shape)}, which is not a matrix")
    return shape[0], shape[1]


@contextlib.contextmanager
def damage_reported(path: Path, *others: type[Exception]) -> Iterator[None]:
    """Turn a decompressor's errors, and `others`, into one that names the file."""
    damage: tuple[type[Exception], ...] = (EOFError, OSError, zipfile.BadZipFile, zlib.error)
    damage += (*others, getattr(sys.modules.get("lzma"), "LZMAError", OSError))
    try:
        yield
    except (PermissionError, FileNotFoundError):
        raise
    except damage as error:
        raise ValueError(f"cannot read {path}: it is cut off or damaged ({error})") from None
