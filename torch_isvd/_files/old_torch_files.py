"""The sizes in what `torch.save` wrote before PyTorch 1.6, which `torch.load` takes on trust.

Such a file is five pickles, and then the bytes of each storage. The fourth pickle is the content,
where a storage appears as a tuple `("storage", class, key, device, length, ...)`.
"""

import mmap
import pickletools
import re
from pathlib import Path
from typing import Any

import torch

from .guards import check_fits, damage_reported

MAGIC = re.compile(rb"\x80.(\x95.{8})?\x8a\x0al\xfc\x9cF", re.DOTALL)

_PICKLES = 5


def check_sizes(path: Path) -> None:
    """Refuse a file whose storages are larger than it is, or than the machine can hold."""
    size = path.stat().st_size
    check_fits(path, size)
    # Reading from a map allocates no more than is there, whatever length a string claims.
    with (
        damage_reported(path, ValueError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        promised = sum(_storage_bytes(content) for _ in range(_PICKLES))
        present = size - content.tell()
    if promised > present:
        raise ValueError(
            f"{path} is cut off: its tensors take {promised:,} bytes, and there are {present:,}"
        )


def _storage_bytes(content: Any) -> int:
    """The bytes of the storages that the next pickle names. It is scanned, and not run."""
    memo: dict[Any, Any] = {}
    sizes: dict[Any, int] = {}
    values: list[Any] = [None]  # The last "storage", the four after it, and the latest.
    for opcode, argument, _ in pickletools.genops(content):
        if opcode.name.endswith("PUT"):  # A value that recurs is stored once, and then fetched.
            memo[argument] = values[-1]
            continue
        value = memo.get(argument) if opcode.name.endswith("GET") else argument
        values = [value] if value == "storage" else [*values[:5], value]
        match opcode.name, values:
            case "BINPERSID", ["storage", str(kind), key, _, int(length), *_]:
                sizes.setdefault(key, max(length, 0) * _itemsize(kind))
    return sum(sizes.values())


def _itemsize(kind: str) -> int:
    """The bytes of one element in a storage whose class is written like `torch FloatStorage`."""
    try:
        return int(torch.serialization.StorageType(kind.rpartition(" ")[2]).dtype.itemsize)
    except KeyError:  # An untyped storage counts bytes.
        return 1
