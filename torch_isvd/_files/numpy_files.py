"""NumPy's `.npy` and `.npz`, and the `.npz` in which SciPy stores a sparse matrix."""

import contextlib
import io
import math
import tokenize
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from .._support.extras import require
from .guards import check_fits, check_sides, damage_reported, matrix_shape

NPY_MAGIC = b"\x93NUMPY"

# NumPy refuses a header of over 10,000 bytes, but only after reading all that it claims to have.
_HEADER_BYTES = 2**14
# What NumPy and zipfile raise on a header that they cannot follow.
_HEADER_ERRORS = (ValueError, TypeError, SyntaxError, RuntimeError, tokenize.TokenError)


@dataclass(frozen=True)
class Array:
    """An array in an open `.npy` file, or in a member of an open `.npz`."""

    path: Path
    file: IO[bytes]
    shape: tuple[int, ...]
    by_columns: bool
    stored: np.dtype[Any]
    offset: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.stored.itemsize

    def lines(self, start: int, stop: int) -> Tensor:
        """These rows of a matrix or, if it is stored by columns, these columns as rows."""
        if self.stored.kind not in "biufc" or self.stored.char in "gG":
            raise ValueError(f"{self.path} has dtype {self.stored}, which cannot be decomposed")
        lines = np.empty((stop - start, self.shape[0 if self.by_columns else 1]), self.stored)
        file: Any = self.file
        with damage_reported(self.path):
            file.seek(self.offset + start * lines.shape[1] * self.stored.itemsize)
            if file.readinto(lines.reshape(-1).view(np.uint8)) != lines.nbytes:
                raise EOFError("its data end early")
        return torch.from_numpy(lines.astype(self.stored.newbyteorder("="), copy=False))


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[Array]:
    with path.open("rb") as file:
        yield _array(path, file, path.stat().st_size)


@contextlib.contextmanager
def open_npz(path: Path) -> Iterator[dict[str, Array]]:
    with zipfile.ZipFile(path) as archive, contextlib.ExitStack() as stack:
        arrays = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with damage_reported(path, *_HEADER_ERRORS):
                    file = stack.enter_context(archive.open(member))
                arrays[member.filename.removesuffix(".npy")] = _array(path, file, member.file_size)
        if not arrays:
            raise ValueError(
                f"{path} is a zip archive without arrays; unpack it, or if it is a spreadsheet, "
                "save it as CSV"
            )
        yield arrays


def is_sparse(arrays: dict[str, Array]) -> bool:
    return {"format", "shape", "data"} <= arrays.keys()


def read_sparse(path: Path, arrays: dict[str, Array], max_memory: int | None) -> Any:
    """The SciPy matrix in an `.npz` whose members are `arrays`."""
    load_npz = require("scipy.sparse", "scipy").load_npz
    check_fits(
        path, 2 * sum(array.nbytes for array in arrays.values())
    )  # As read, and as a matrix.
    with damage_reported(path, KeyError, AttributeError, *_HEADER_ERRORS), path.open("rb") as file:
        matrix = load_npz(file)
        if hasattr(matrix, "check_format"):  # Loading does not check the range of indices.
            matrix.check_format(full_check=True)
    check_sides(path, matrix_shape(path, matrix.shape), max_memory)
    return matrix


def _array(path: Path, file: IO[bytes], size: int) -> Array:
    """Read the header at the start of `file`, and check it against the file's `size`."""
    formats = np.lib.format
    with damage_reported(path, *_HEADER_ERRORS):
        start = io.BytesIO(file.read(_HEADER_BYTES))
        is_first_version = formats.read_magic(start) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        array = Array(path, file, *read(start), offset=start.tell())
    if array.offset + array.nbytes > size and not array.stored.hasobject:
        raise ValueError(
            f"{path} is cut off: an array of shape {array.shape} takes {array.nbytes:,} bytes, "
            f"and there are {size - array.offset:,}"
        )
    return array
