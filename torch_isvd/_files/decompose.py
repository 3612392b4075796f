"""The truncated SVD of a file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor

from .._matrices.streamed import Streamed
from .._op.api import STRICT, isvd
from .._op.arguments import Keywords, check_call, check_init, draw_seed, with_drawn_seed
from .._op.implicit import decompose_implicit
from .._planning.memory import device_memory
from .._support.atomic import atomic_path, refuse_overwrite
from .._support.checks import check_count
from .output import check_writable, writer_for


@dataclass(frozen=True)
class FileSVD:
    """What `decompose_file` returns for a matrix of m rows and n columns.

    Attributes:
        U: `(m, rank)`, the left singular vectors as columns.
        S: `(rank,)`, the singular values, largest first.
        Vh: `(rank, n)`, the right singular vectors, conjugated, as rows.
        passes: how many times the matrix was read from disk; 1 if it was read whole.
        left_out: a phrase for each line and column of a table that is not part of the matrix.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := pathlib.Path(folder, "a.csv")).write_text("who,a,b\\nx,3,0\\ny,0,4")
        ...     result = decompose_file(path, 1)
        >>> result.left_out
        ('line 1 (the header)', "column 1 ('who', labels)")
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    passes: int
    left_out: tuple[str, ...] = ()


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
    drop_columns: Sequence[str | int] | str | int = (),
    **options: Unpack[Keywords],
) -> FileSVD:
    """`isvd` of a matrix on disk. A dense binary one is streamed, so it need not fit in memory.

    Args:
        path: a `.npy`, `.npz` (dense, or SciPy's sparse), safetensors, `torch.save`, Matrix Market,
            CSV, TSV or word-vector file. Text may be compressed with gzip, bzip2 or xz.
        rank: how many singular values and vectors to find.
        name: which matrix, if the file has several.
        output: where to write the factors, atomically, as `.safetensors`, `.npz` or `.pt`.
        device: where to compute, and where the factors are returned.
        header: whether a table's first row names its columns. Like the next three, it is needed
            only where the file leaves a doubt, and an error or warning then says so.
        index: whether a table's first column names its rows.
        separator: the character between a table's cells.
        decimal: a table's decimal mark, `"."` or `","`.
        drop_columns: a table's columns to leave out, each by its name in the header or by its
            number. The first is 1, as in the messages.
        options: those of `isvd`, such as `tol`, `refine`, `seed` and `max_memory`. `refine=0`
            reads the file twice, and each refinement step twice more.

    Returns:
        A `FileSVD` with `U` of shape `(m, rank)`, `S` of `(rank,)` and `Vh` of `(rank, n)`. They
        are float64 for text and for integers wider than 16 bits, and never below float32.

    Example:
        >>> import numpy, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     numpy.save(f"{folder}/a.npy", numpy.diag([1.0, 3.0, 2.0]))
        ...     result = decompose_file(f"{folder}/a.npy", 2)
        >>> result.S.round(decimals=3).tolist(), result.Vh.shape
        ([3.0, 2.0], torch.Size([2, 3]))
    """
    # Imported here, so that the readers add nothing to `import torch_isvd`.
    from .formats import open_matrix
    from .table_layout import TableOptions

    dropped = (drop_columns,) if isinstance(drop_columns, (str, int)) else tuple(drop_columns)
    source, table = Path(path), TableOptions(header, index, separator, decimal, dropped)
    rank, limit = check_count("rank", rank), options.get("max_memory")
    limit = None if limit is None else check_count("max_memory", limit, 1)
    opened = open_matrix(source, name, table, torch.device(device), limit)
    if output is None:
        with opened as (A, left_out):
            return replace(_decompose(A, rank, options), left_out=tuple(left_out))
    # Whatever would stop the writing is found first, so that no work is lost.
    refuse_overwrite(output := Path(output), source)
    write = writer_for(output)
    with atomic_path(output) as temporary, opened as (A, left_out):
        rows, columns = A.shape[-2:]
        check_writable(output, temporary, A.dtype, min(rank, rows, columns) * (rows + columns))
        result = _decompose(A, rank, options)
        factors = {"U": result.U, "S": result.S, "Vh": result.Vh}
        write({key: factor.cpu() for key, factor in factors.items()}, temporary)
    return replace(result, left_out=tuple(left_out))


def _decompose(A: Streamed | Tensor, rank: int, options: Keywords) -> FileSVD:
    if not isinstance(A, Streamed):
        return FileSVD(*isvd(A, rank, **options), passes=1)
    like = torch.empty((), dtype=A.dtype, device=A.device).expand(A.shape[1:])
    settings = with_drawn_seed(check_call(like, rank, options), draw_seed(options))
    if settings.is_paper and settings.max_memory is None:  # Each group of sketches costs a pass.
        settings = settings._replace(max_memory=device_memory(A.device))
    outcome = decompose_implicit(A, settings, STRICT, check_init(options.get("init"), like))
    return FileSVD(outcome.U, outcome.S, outcome.Vh, A.passes)
