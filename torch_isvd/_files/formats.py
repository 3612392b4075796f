"""Opening a matrix file, by what its first bytes say it is."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from torch import Tensor

from .._extras import require
from .._matrices.foreign import to_torch
from .._matrices.operator import Operator
from .._matrices.streamed import Streamed

_DAMAGE = (
    ValueError,
    EOFError,
    KeyError,
    zipfile.BadZipFile,
    zlib.error,
    safetensors.SafetensorError,
)
_SAFETENSORS_DTYPES = {
    "BOOL": torch.bool,
    **{f"I{bits}": getattr(torch, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": getattr(torch, f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"F{bits}": getattr(torch, f"float{bits}") for bits in (16, 32, 64)},
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    "F8_E4M3FNUZ": torch.float8_e4m3fnuz,
    "F8_E5M2FNUZ": torch.float8_e5m2fnuz,
    "BF16": torch.bfloat16,
    "C64": torch.complex64,
}


def open_matrix(path: Path, name: str | None) -> Streamed | Tensor | Operator:
    """Dense formats are streamed. Sparse ones are read whole."""
    with path.open("rb") as file:
        start = file.read(17)
    is_safetensors = start[8:9] == b"{" and not start.startswith((b"\x93NUMPY", b"PK", b"\x1f\x8b"))
    if name is not None and not is_safetensors:
        raise ValueError(
            f"a tensor name ({name!r}) needs a safetensors file, and {path} is not one"
        )
    try:
        if is_safetensors:
            return _open_safetensors(path, name)
        if start.startswith(b"\x93NUMPY"):
            return _open_npy(path)
        if start.startswith(b"PK"):
            with path.open("rb") as file:
                matrix = require("scipy.sparse", "scipy").load_npz(file)
            if hasattr(matrix, "check_format"):  # Loading does not check the range of indices.
                matrix.check_format(full_check=True)
            return to_torch(matrix)
        if start.startswith((b"%%MatrixMarket", b"\x1f\x8b")):
            _check_last_line(path, start)
            matrix = require("scipy.io", "scipy").mmread(path)
            return to_torch(matrix.astype(np.result_type(matrix.dtype, np.float64)))
    except _DAMAGE as error:
        raise ValueError(
            f"cannot read {path}; it may be cut off or hold no matrix: {error}"
        ) from None
    raise ValueError(f"{path} is not a .npy, safetensors, sparse .npz or Matrix Market file")


def _check_last_line(path: Path, start: bytes) -> None:
    """SciPy counts the entries, but would read a cut-off last number as a shorter one."""
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        if start.startswith(b"%%") and not file.read(1).isspace():  # Gzip has a checksum.
            raise ValueError("its last line is not ended; if the file is whole, add a newline")


def _open_npy(path: Path) -> Streamed:
    # Mapping checks the header and the length. Plain reads then keep resident memory small.
    mapped = np.load(path, mmap_mode="r")
    stored, offset, by_columns = mapped.dtype, mapped.offset, not mapped.flags.c_contiguous
    if stored.kind not in "biufc" or stored.char in "gG":
        raise ValueError(f"its dtype is {stored}")
    shape = _matrix_shape(mapped.shape)
    length = shape[0] if by_columns else shape[1]
    native = np.result_type(stored, np.float32).newbyteorder("=")

    def read(start: int, stop: int) -> Tensor:
        flat = np.fromfile(
            path, stored, (stop - start) * length, offset=offset + start * length * stored.itemsize
        )
        return torch.from_numpy(flat.reshape(stop - start, length).astype(native, copy=False))

    return Streamed(shape, read(0, 0).dtype, read, by_columns=by_columns)


def _open_safetensors(path: Path, name: str | None) -> Streamed:
    # The library checks the header and the length, but reads through a map that stays resident.
    with safetensors.safe_open(path, "np"), path.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        data_start = file.tell()
    header.pop("__metadata__", None)
    names = [key for key, entry in header.items() if len(entry["shape"]) == 2]
    if name is None and len(names) == 1:
        name = names[0]
    if name is None or name not in names:
        raise ValueError(
            f"name one of its {len(names)} matrices, such as {names[:3]}; got {name!r}"
        )
    entry = header[name]
    if entry["dtype"] not in _SAFETENSORS_DTYPES:
        raise ValueError(f"its dtype is {entry['dtype']}")
    stored, shape = _SAFETENSORS_DTYPES[entry["dtype"]], _matrix_shape(entry["shape"])
    offset, row_bytes = data_start + entry["data_offsets"][0], shape[1] * stored.itemsize

    def read(start: int, stop: int) -> Tensor:
        raw = np.fromfile(
            path, np.uint8, (stop - start) * row_bytes, offset=offset + start * row_bytes
        )
        return torch.from_numpy(raw.reshape(stop - start, row_bytes)).view(stored)

    wide = stored if stored.is_floating_point or stored.is_complex else torch.float64
    return Streamed(shape, torch.float32 if stored.itemsize < 4 else wide, read)


def _matrix_shape(shape: Any) -> tuple[int, int]:
    if len(shape) != 2:
        raise ValueError(f"its shape is {tuple(shape)}")
    return shape[0], shape[1]
