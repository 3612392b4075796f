"""The truncated SVD of a file."""

import contextlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np
import safetensors.torch
from torch import Tensor

from .._atomic import atomic_path, refuse_overwrite
from .._matrices.streamed import Streamed
from .._op.api import isvd
from .._op.arguments import Keywords, check_init, check_rank, draw_seed, pack, unpack
from .._op.custom_ops import RAISE, WARN
from .._op.first_order import decompose_source
from .._stages.memory import device_memory
from .formats import open_matrix


@dataclass(frozen=True)
class FileSVD:
    """The factors, and how many times the file was read."""

    U: Tensor
    S: Tensor
    Vh: Tensor
    passes: int


def decompose_file(
    path: str | os.PathLike[str],
    rank: int,
    *,
    name: str | None = None,
    output: str | os.PathLike[str] | None = None,
    **options: Unpack[Keywords],
) -> FileSVD:
    """`isvd` of a matrix on disk. A dense one is streamed, so it need not fit in memory.

    Args:
        path: a `.npy`, safetensors, SciPy sparse `.npz` or Matrix Market file.
        rank: how many triplets.
        name: which tensor of a safetensors file, if it has several matrices.
        output: where to write the factors, atomically: as `.npz` if so named, else safetensors.
        options: those of `isvd`. `refine=0` takes two passes, and each refinement step two more.
    """
    with contextlib.ExitStack() as stack:
        if output is not None:  # Before the work, so that a bad destination loses none.
            refuse_overwrite(Path(output), Path(path))
            temporary = stack.enter_context(atomic_path(output))
        result = _decompose(Path(path), rank, name, options)
        factors = {"U": result.U, "S": result.S, "Vh": result.Vh}
        if output is not None and Path(output).suffix == ".npz":
            np.savez(temporary, U=result.U.numpy(), S=result.S.numpy(), Vh=result.Vh.numpy())
        elif output is not None:
            safetensors.torch.save_file(factors, temporary)
    return result


def _decompose(path: Path, rank: int, name: str | None, options: Keywords) -> FileSVD:
    packed, A = pack(rank, options), open_matrix(path, name)
    if not isinstance(A, Streamed):
        return FileSVD(*isvd(A, rank, **options), passes=1)
    check_rank(rank, A.shape[1:])
    init = check_init(options.get("init"), A.shape[1:], A.dtype, A.device)
    settings = unpack(packed, draw_seed(options))
    if settings.is_paper and settings.max_memory is None:  # Each group of sketches costs a pass.
        settings = replace(settings, max_memory=device_memory(A.device))
    outcome = decompose_source(A, settings, init, RAISE + WARN)
    return FileSVD(outcome.U, outcome.S, outcome.Vh, A.passes)
