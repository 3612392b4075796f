"""Files of named tensors: safetensors, and what `torch.save` writes."""

import json
import pickle
import re
import struct
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from torch import Tensor

from . import old_torch_files
from .guards import check_fits, damage_reported, first_bytes

ZIP_MAGIC = b"PK\x03\x04"

# What comes before a zip record. It ends with the lengths of two fields that follow it.
_ZIP_HEADER = struct.Struct("<26xHH")
_LONGEST_HEADER = 100_000_000  # The limit that the safetensors format sets.
_DEEPEST_NESTING = 4  # Deeper than any training checkpoint; a pickle can contain itself.
_DTYPES = {
    "BOOL": torch.bool,
    **{f"I{bits}": getattr(torch, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": getattr(torch, f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"F{bits}": getattr(torch, f"float{bits}") for bits in (16, 32, 64)},
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    "F8_E4M3FNUZ": torch.float8_e4m3fnuz,
    "F8_E5M2FNUZ": torch.float8_e5m2fnuz,
    "F8_E8M0": torch.float8_e8m0fnu,
    "BF16": torch.bfloat16,
    "C64": torch.complex64,
}


@dataclass(frozen=True)
class Entry:
    """Where the bytes of a contiguous tensor are in a file.

    safetensors and PyTorch read through a memory map whose pages stay resident; this does not.
    """

    path: Path
    shape: tuple[int, ...]
    dtype_name: str
    start: int
    stop: int

    @property
    def dtype(self) -> torch.dtype:
        if self.dtype_name not in _DTYPES:
            raise ValueError(f"{self.path} has dtype {self.dtype_name}, which cannot be read")
        return _DTYPES[self.dtype_name]

    def load(self) -> Tensor:
        check_fits(self.path, self.stop - self.start)
        return self._read(self.start, self.stop).view(self.shape)

    def rows(self, start: int, stop: int) -> Tensor:
        step = (self.stop - self.start) // self.shape[0]
        flat = self._read(self.start + start * step, self.start + stop * step)
        return flat.view(stop - start, *self.shape[1:])

    def _read(self, start: int, stop: int) -> Tensor:
        if start == stop:
            return torch.empty(0, dtype=self.dtype, device="cpu")
        raw = np.fromfile(self.path, np.uint8, stop - start, offset=start)
        return torch.from_numpy(raw).view(self.dtype)


def is_safetensors(path: Path) -> bool:
    """Whether it starts with a header's length and a brace. The length can spell any magic."""
    start = first_bytes(path)
    return start[8:].lstrip()[:1] == b"{" and int.from_bytes(start[:8], "little") <= _LONGEST_HEADER


def is_torch_file(path: Path) -> bool:
    start = first_bytes(path)
    if not start.startswith(ZIP_MAGIC):
        return bool(old_torch_files.MAGIC.match(start))
    return any(member.filename.endswith("/data.pkl") for member in zip_members(path))


def zip_members(path: Path) -> list[zipfile.ZipInfo]:
    with damage_reported(path, NotImplementedError, ValueError), zipfile.ZipFile(path) as archive:
        return archive.infolist()


def safetensors_entries(path: Path) -> dict[str, Entry]:
    # Opening it has the library check every size in the header against the file.
    with (
        damage_reported(path, safetensors.SafetensorError),
        safetensors.safe_open(path, "np"),
        path.open("rb") as file,
    ):
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        data = file.tell()
    header.pop("__metadata__", None)
    return {
        name: Entry(path, tuple(x["shape"]), x["dtype"], *(data + i for i in x["data_offsets"]))
        for name, x in header.items()
    }


def torch_entries(path: Path, content: Any, state: Mapping[str, Tensor]) -> dict[str, Entry]:
    """Where the contiguous tensors of `state` are in `path`, from which `content` was loaded.

    The storages of a mapped file are as far apart in memory as their records are in the file. If
    that does not show where they are, the result is empty.
    """
    if not _can_be_mapped(path) or sys.byteorder != "little":
        return {}
    offsets = []
    with path.open("rb") as file:
        for member in zip_members(path):
            if member.filename.endswith("/byteorder") and member.file_size != len("little"):
                return {}
            if member.file_size and member.filename.split("/")[-2:-1] == ["data"]:
                file.seek(member.header_offset)
                lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
                offsets.append(file.tell() + sum(lengths))
    storages = [x.untyped_storage() for _, x in named_tensors(content) if x.layout == torch.strided]
    addresses = sorted({storage.data_ptr() for storage in storages if storage.nbytes()})
    shifts = {address - offset for address, offset in zip(addresses, sorted(offsets), strict=False)}
    if len(addresses) != len(offsets) or len(shifts) != 1:
        return {}
    entries, shift, names = {}, shifts.pop(), {dtype: name for name, dtype in _DTYPES.items()}
    for key, x in state.items():
        is_plain = x.layout == torch.strided and x.dtype in names and not x.is_conj()
        if is_plain and x.numel() and x.is_contiguous() and not x.is_neg():
            start = x.data_ptr() - shift
            entries[key] = Entry(path, tuple(x.shape), names[x.dtype], start, start + x.nbytes)
    return entries


def _can_be_mapped(path: Path) -> bool:
    """Whether `load_torch_file` maps this file, so that only the parts in use take memory."""
    # PyTorch maps only by name, and takes a file so named for safetensors.
    if not first_bytes(path).startswith(ZIP_MAGIC) or path.suffix == ".safetensors":
        return False
    return all(member.compress_type == zipfile.ZIP_STORED for member in zip_members(path))


def load_torch_file(path: Path) -> Any:
    """What `torch.save` wrote, on the CPU, without running any code from the file."""
    mapped = _can_be_mapped(path)
    if not first_bytes(path).startswith(ZIP_MAGIC):
        old_torch_files.check_sizes(path)
    elif not mapped:
        check_fits(path, sum(member.file_size for member in zip_members(path)))
    load: Callable[..., Any] = torch.load
    try:
        with path.open("rb") as file, torch.sparse.check_sparse_tensor_invariants():
            content = load(path if mapped else file, "cpu", weights_only=True, mmap=mapped)
    except PermissionError:
        raise
    except Exception as error:  # Unpickling damaged bytes can raise anything.
        raise _explained(path, error) from None
    for name, tensor in named_tensors(content):
        if tensor.is_meta:
            raise ValueError(f"{name or 'the tensor'} in {path} was saved without its data")
        if tensor.is_nested:
            raise ValueError(f"{name or 'the tensor'} in {path} is a nested tensor; pad it first")
        # With strides of zero, a few stored bytes can stand for a tensor of any size.
        if tensor.layout == torch.strided and tensor.nbytes > tensor.untyped_storage().nbytes():
            check_fits(path, tensor.nbytes)
    return content


def _explained(path: Path, error: Exception) -> Exception:
    """An error that says why `torch.load` failed."""
    text, is_refusal = str(error), isinstance(error, pickle.UnpicklingError)
    if is_refusal and (found := re.search(r"GLOBAL ([\w.]+)", text)):
        return ValueError(
            f"{path} holds a Python object ({found[1]}), and loading that could run code; "
            "save only tensors, such as a model's state_dict()"
        )
    if is_refusal and f"Unsupported operand {ord(pickle.FRAME)}" in text:
        return ValueError(
            f"{path} uses pickle protocol 4 or later, which PyTorch cannot load safely; "
            "save it again without pickle_protocol"
        )
    if "allocate memory" in text:
        return MemoryError(f"{path} asks for more memory than is free")
    if "TorchScript" in text:
        return ValueError(f"{path} is a TorchScript program; save its state_dict()")
    return ValueError(f"cannot read {path}: it is cut off or damaged")


def plain(path: Path, tensor: Tensor) -> Tensor:
    """A tensor from `path` as a dense one of an ordinary dtype, if it is sparse or quantized."""
    if tensor.is_quantized:
        check_fits(path, tensor.numel() * torch.float32.itemsize)
        return tensor.dequantize()
    if tensor.layout != torch.strided:
        check_fits(path, tensor.numel() * tensor.itemsize)
        return tensor.to_dense()
    return tensor


def named_tensors(content: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Tensor]]:
    """The tensors in nested dicts and lists, named by their keys joined with dots."""
    if isinstance(content, Tensor):
        yield ".".join(path), content.detach()
    elif isinstance(content, (Mapping, list, tuple)) and len(path) < _DEEPEST_NESTING:
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from named_tensors(value, (*path, str(key)))
