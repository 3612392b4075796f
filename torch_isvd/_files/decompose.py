"""The truncated SVD of a file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor

from .._matrices.streamed import Streamed
from .._op.api import STRICT, isvd
from .._op.arguments import Keywords, check_call, check_init, draw_seed, with_drawn_seed
from .._op.first_order import decompose_source
from .._planning.memory import device_memory
from .._support.atomic import atomic_path, refuse_overwrite
from .._support.checks import check_count
from .output import check_writable, writer_for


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
    device: torch.device | str = "cpu",
    header: bool | None = None,
    index: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    **options: Unpack[Keywords],
) -> FileSVD:
    """`isvd` of a matrix on disk. A dense binary one is streamed, so it need not fit in memory.

    Args:
        path: a `.npy`, `.npz` (dense, or SciPy's sparse), safetensors, `torch.save`, Matrix Market,
            CSV or TSV file. Text may be compressed with gzip, bzip2 or xz.
        rank: how many triplets.
        name: which matrix, if the file has several.
        output: where to write the factors, atomically, as `.safetensors`, `.npz` or `.pt`.
        device: where to compute, and where the factors are returned.
        header: whether a table's first row names its columns. Like the next three, it is needed
            only where the file leaves a doubt, and an error or warning then says so.
        index: whether a table's first column names its rows.
        separator: the character between a table's cells.
        decimal: a table's decimal mark, `"."` or `","`.
        options: those of `isvd`. `refine=0` takes two passes, and each refinement step two more.
    """
    # Imported here, so that the readers add nothing to `import torch_isvd`.
    from .formats import open_matrix
    from .tables import TableOptions

    source, table = Path(path), TableOptions(header, index, separator, decimal)
    rank, limit = check_count("rank", rank), options.get("max_memory")
    limit = None if limit is None else check_count("max_memory", limit, 1)
    opened = open_matrix(source, name, table, torch.device(device), limit)
    if output is None:
        with opened as A:
            return _decompose(A, rank, options)
    # Whatever would stop the writing is found first, so that no work is lost.
    refuse_overwrite(output := Path(output), source)
    write = writer_for(output)
    with atomic_path(output) as temporary, opened as A:
        rows, columns = A.shape[-2:]
        check_writable(output, temporary, A.dtype, min(rank, rows, columns) * (rows + columns))
        result = _decompose(A, rank, options)
        factors = {"U": result.U, "S": result.S, "Vh": result.Vh}
        write({key: factor.cpu() for key, factor in factors.items()}, temporary)
    return result


def _decompose(A: Streamed | Tensor, rank: int, options: Keywords) -> FileSVD:
    if not isinstance(A, Streamed):
        return FileSVD(*isvd(A, rank, **options), passes=1)
    like = torch.empty((), dtype=A.dtype, device=A.device).expand(A.shape[1:])
    settings = with_drawn_seed(check_call(like, rank, options), draw_seed(options))
    if settings.is_paper and settings.max_memory is None:  # Each group of sketches costs a pass.
        settings = settings._replace(max_memory=device_memory(A.device))
    outcome = decompose_source(A, settings, STRICT, check_init(options.get("init"), like))
    return FileSVD(outcome.U, outcome.S, outcome.Vh, A.passes)
