"""NumPy and SciPy input, as tensors and operators. SciPy is never imported from here."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .operator import Operator


def to_torch(A: Any, name: str = "A") -> Tensor | Operator:
    """`A` as a tensor or an `Operator`, sharing its memory where PyTorch can."""
    if isinstance(A, (Tensor, Operator)):
        return A
    if isinstance(A, np.ndarray):
        return _from_numpy(A, name)
    sparse, linalg = sys.modules.get("scipy.sparse"), sys.modules.get("scipy.sparse.linalg")
    if sparse is not None and sparse.issparse(A):
        return _from_sparse(A, name)
    if linalg is not None and isinstance(A, linalg.LinearOperator):
        return _from_linear_operator(A, name)
    raise TypeError(
        f"{name} must be a tensor, an Operator, a NumPy array, or a SciPy sparse matrix or "
        f"LinearOperator, got {type(A).__name__}"
    )


def _from_numpy(array: Any, name: str) -> Tensor:
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries; fill them first")
    array = np.asarray(array)
    if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array)
    except TypeError:
        raise TypeError(
            f"{name} must have a floating or complex dtype, got {array.dtype}"
        ) from None


def _from_sparse(A: Any, name: str) -> Tensor:
    if A.ndim != 2:
        raise ValueError(f"a SciPy sparse {name} must have 2 dimensions, got shape {A.shape}")
    A = A if A.format == "csc" else A.tocsr()
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    # Sparse data are often counts, which scikit-learn also takes as float64.
    values = A.data.astype(np.float64) if A.dtype.kind in "biu" else A.data
    starts, indices, data = [_from_numpy(part, name) for part in (A.indptr, A.indices, values)]
    layout = torch.sparse_csc if A.format == "csc" else torch.sparse_csr
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CS. tensor support is in beta")
        return torch.sparse_compressed_tensor(
            starts, indices, data, A.shape, layout=layout, check_invariants=False
        )


def _from_linear_operator(A: Any, name: str) -> Operator:
    dtype = np.dtype(np.float64 if A.dtype is None or A.dtype.kind in "biu" else A.dtype)

    def product(method: str, columns: Tensor) -> Tensor:
        result = np.asarray(getattr(A, method)(columns.numpy()))
        # SciPy does not hold an operator to its declared precision.
        if np.can_cast(result.dtype, dtype, "same_kind"):
            result = result.astype(dtype, copy=False)
        return _from_numpy(result, name)

    return Operator(
        A.shape,
        lambda columns: product("matmat", columns),
        lambda columns: product("rmatmat", columns),
        dtype=_from_numpy(np.empty(0, dtype), name).dtype,
        device="cpu",
    )
