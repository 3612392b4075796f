"""The matrix that the readers find in some bytes."""

import tempfile
from pathlib import Path

import torch

from torch_isvd._files.formats import open_matrix
from torch_isvd._files.table_layout import TableOptions

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"]


def read(content, **table):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "a").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        with open_matrix(path, None, TableOptions(**table), torch.device("cpu"), 10**7) as (A, _):
            if isinstance(A, torch.Tensor):
                return A.to_dense().tolist()
            return A.left(torch.eye(A.rows, dtype=A.dtype)[None])[0].tolist()
