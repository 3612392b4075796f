"""Opening a matrix file, by what its first bytes say it is."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._matrices.foreign import to_torch
from .._matrices.streamed import Streamed
from . import matrix_market, numpy_files, tensors
from .guards import check_sides, first_bytes, matrix_shape
from .table_layout import TableOptions
from .tables import read_table
from .text import blocks_of_lines

_BINARY_SUFFIXES = (".npy", ".npz", ".safetensors", ".pt", ".pth", ".bin")


@contextlib.contextmanager
def open_matrix(
    path: Path, name: str | None, table: TableOptions, device: torch.device, max_memory: int | None
) -> Iterator[tuple[Streamed | Tensor, list[str]]]:
    """The matrix, and a phrase for each line and column of a table that was left out of it.

    Dense binary formats are streamed while the block lasts. The others are read whole.
    """
    kind = _kind(path)
    if name is not None and kind not in ("safetensors", "PyTorch", ".npz"):
        raise ValueError(f"{path} is a {kind} file, which has no names; got name {name!r}")
    if table != TableOptions() and kind != "CSV":
        raise ValueError(
            f"header, index, separator, decimal and drop_columns are for tables; {path} is {kind}"
        )

    def streamed(stored: Any, read: Callable[[int, int], Tensor], by_columns: bool) -> Streamed:
        shape = matrix_shape(path, stored.shape)
        return Streamed(shape, _working(read(0, 0).dtype), read, device, by_columns=by_columns)

    def whole(matrix: Any) -> Tensor:
        tensor = to_torch(matrix)
        assert isinstance(tensor, Tensor)
        return tensor.to(device, _working(tensor.dtype))

    if kind == "safetensors":
        entry = _pick(path, tensors.safetensors_entries(path), name)
        yield streamed(entry, entry.rows, False), []
    elif kind == "PyTorch":
        tensor = _pick(path, dict(tensors.named_tensors(tensors.load_torch_file(path))), name)
        if tensor.layout == torch.strided:
            tensor = tensors.plain(path, tensor)
            yield streamed(tensor, lambda start, stop: tensor[start:stop], False), []
        else:
            check_sides(path, matrix_shape(path, tensor.shape), max_memory)
            yield whole(tensor), []
    elif kind == ".npy":
        with numpy_files.open_npy(path) as array:
            yield streamed(array, array.lines, array.by_columns), []
    elif kind == ".npz":
        with numpy_files.open_npz(path) as arrays:
            if numpy_files.is_sparse(arrays) and name is None:
                yield whole(numpy_files.read_sparse(path, arrays, max_memory)), []
            else:
                array = _pick(path, arrays, name)
                yield streamed(array, array.lines, array.by_columns), []
    elif kind == "Matrix Market":
        yield whole(matrix_market.read_matrix_market(path, max_memory)), []
    else:
        numbers, left_out = read_table(path, table)
        yield whole(numbers), left_out


def _kind(path: Path) -> str:
    start = first_bytes(path)
    if tensors.is_safetensors(path):
        return "safetensors"
    if tensors.is_torch_file(path):
        return "PyTorch"
    if start.startswith(numpy_files.NPY_MAGIC):
        return ".npy"
    if start.startswith(tensors.ZIP_MAGIC):
        return ".npz"
    text = next(blocks_of_lines(path), "")
    if matrix_market.BANNER.match(text):
        return "Matrix Market"
    if text[257:262] == "ustar":  # The SuiteSparse collection ships its matrices so.
        raise ValueError(f"{path} is a tar archive; unpack it, and give the matrix inside")
    suffixes = [suffix.lower() for suffix in path.suffixes]
    # Matrix Market's entries would pass for a table.
    if ".mtx" in suffixes[-2:] or text.startswith("%%") or "%matrixmarket" in text.lower():
        raise ValueError(f"{path} is cut off, or lacks the %%MatrixMarket banner on its first line")
    controls = re.findall("[\0-\x08]", text[:1000])  # Random bytes have 35; text has a stray one.
    if path.suffix.lower() in _BINARY_SUFFIXES or len(controls) > 5:
        raise ValueError(
            f"{path} is not a .npy, .npz, safetensors, PyTorch, Matrix Market or CSV file"
        )
    return "CSV"


def _pick(path: Path, contents: Mapping[str, Any], name: str | None) -> Any:
    """The array of this name, or else the only matrix."""
    matrices = [key for key, array in contents.items() if len(array.shape) == 2]
    if name is None and (len(matrices) == 1 or len(contents) == 1):
        name = (matrices or list(contents))[0]
    if name is not None and name in contents:
        return contents[name]
    if not matrices:
        raise ValueError(f"{path} holds no matrix among its {len(contents)} arrays")
    problem = "holds several matrices" if name is None else f"has nothing named {name!r}"
    raise ValueError(
        f"{path} {problem}; name one of its {len(matrices)} matrices with --name (in Python, "
        f"name=), such as {', '.join(matrices[:3])}"
    )


def _working(stored: torch.dtype) -> torch.dtype:
    """The narrowest dtype that can be decomposed and is wide enough for `stored`."""
    if stored.is_complex:
        return torch.promote_types(stored, torch.complex64)
    if stored.itemsize < 4:
        return torch.float32
    return stored if stored.is_floating_point else torch.float64
