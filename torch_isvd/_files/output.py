"""Writing the factors, in the format that the file's extension names."""

import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

Writer = Callable[[dict[str, Tensor], Path], None]


def _write_npz(factors: dict[str, Tensor], path: Path) -> None:
    with path.open("wb") as file:  # Given a name, NumPy might add to it.
        np.savez(file, U=factors["U"].numpy(), S=factors["S"].numpy(), Vh=factors["Vh"].numpy())


def _write_torch(factors: dict[str, Tensor], path: Path) -> None:
    with path.open("wb") as file:  # Given a name, PyTorch would record the temporary one.
        torch.save(factors, file)


_WRITERS: dict[str, Writer] = {
    "": safetensors.torch.save_file,
    ".safetensors": safetensors.torch.save_file,
    ".npz": _write_npz,
    ".pt": _write_torch,
    ".pth": _write_torch,
}


def writer_for(output: Path) -> Writer:
    if output.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"cannot write the three factors as {output.suffix}; "
            "end the output's name in .safetensors, .npz or .pt"
        )
    return _WRITERS[output.suffix.lower()]


def check_writable(output: Path, temporary: Path, dtype: torch.dtype, numbers: int) -> None:
    """Raise if the format lacks `dtype`, or the disk has no room for that many numbers."""
    sample = {name: torch.zeros(1, dtype=dtype, device="cpu") for name in ("U", "S", "Vh")}
    try:  # Which dtypes safetensors has depends on its version.
        writer_for(output)(sample, temporary)
    except (KeyError, ValueError, safetensors.SafetensorError):
        raise ValueError(
            f"the format of {output} cannot hold {dtype}; end its name in .npz or .pt"
        ) from None
    needed, disk = numbers * dtype.itemsize, shutil.disk_usage(temporary.parent)
    if disk.total and needed > disk.free:  # Some network drives report no sizes.
        raise OSError(f"{output} needs {needed:,} bytes, and its disk has {disk.free:,} free")
