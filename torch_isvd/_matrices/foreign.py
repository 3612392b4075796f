"""Arguments as callers have them, turned into floating tensors and operators.

SciPy and pandas are never imported from here: whoever passes one of their objects has done so.
"""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.checks import broadcasts_to, check_number
from .._support.precision import working_dtype
from .._support.torch_private import MKLDNN_LAYOUT
from .._support.transforms import values_are_readable
from .operator import Operator

_INTEGERS = (
    *(torch.bool, torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.uint8, torch.uint16, torch.uint32, torch.uint64),
)


def to_torch(A: Any, name: str = "A") -> Tensor | Operator:
    """`A` as a floating tensor or an `Operator`, sharing its memory where PyTorch can."""
    if isinstance(A, Tensor):
        return _floating(A)
    if isinstance(A, Operator):
        return A
    sparse, linalg = sys.modules.get("scipy.sparse"), sys.modules.get("scipy.sparse.linalg")
    if sparse is not None and sparse.issparse(A):
        return _from_sparse(A, name)
    if linalg is not None and isinstance(A, linalg.LinearOperator):
        return _from_linear_operator(A, name)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(A, pandas.DataFrame):
        return _from_data_frame(A, name)
    if hasattr(A, "__array__"):
        return _from_array(A, name)
    raise TypeError(
        f"{name} must be a tensor, an Operator, a NumPy array, a DataFrame, or a SciPy sparse "
        f"matrix or LinearOperator, got {type(A).__name__}"
    )


def to_dense(A: Any, name: str) -> Tensor:
    """`to_torch` for an argument that must be a dense tensor or array."""
    converted = to_torch(A, name) if isinstance(A, Tensor) or hasattr(A, "__array__") else None
    if not isinstance(converted, Tensor) or converted.layout != torch.strided:
        kind = A.layout if isinstance(A, Tensor) else type(A).__name__
        raise TypeError(f"{name} must be a dense tensor or array, got {kind}")
    return converted


def densified(tensor: Tensor) -> Tensor:
    """`tensor.to_dense()`, which loses a dense tensor's gradient under PyTorch 2.9's compiler."""
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def per_matrix(name: str, value: Any, A: Tensor | Operator) -> Tensor:
    """A number that is not negative, or one for each matrix of A, as a `(*, 1)` tensor."""
    batch, dtype = tuple(A.shape[:-2]), working_dtype(A.dtype)
    dtype = torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
    if not isinstance(value, (Tensor, np.ndarray)):
        number = check_number(name, value, allow_zero=True)
        return torch.full((*batch, 1), number, dtype=dtype, device=A.device)
    tensor = to_dense(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if tensor.numel() == 1:
        tensor = tensor.reshape(())
    if not broadcasts_to(tensor.shape, batch):
        raise ValueError(
            f"{name} must be one number or broadcast to the batch's shape {batch}, "
            f"got shape {tuple(tensor.shape)}"
        )
    if values_are_readable(tensor.device) and (tensor < 0).any():
        raise ValueError(f"{name} must be at least 0, got {float(tensor.detach().min()):g}")
    return tensor.to(A.device, dtype).expand(batch)[..., None]


def factors_from(name: str, result: Any) -> tuple[Tensor, Any, Tensor]:
    """`U, S, Vh` of any of our results, or of a tuple of tensors or arrays. S is left as it is."""
    if isinstance(result, (tuple, list)):
        parts = tuple(result[:3])
    else:
        parts = tuple(getattr(result, field, None) for field in ("U", "S", "Vh"))
    if len(parts) < 3 or not all(isinstance(part, (Tensor, np.ndarray)) for part in parts[::2]):
        raise TypeError(f"{name} must be an earlier result (U, S, Vh), got {type(result).__name__}")
    return to_dense(parts[0], f"{name}'s U"), parts[1], to_dense(parts[2], f"{name}'s Vh")


def _floating(tensor: Tensor) -> Tensor:
    if tensor.layout == MKLDNN_LAYOUT:
        tensor = tensor.to_dense()
    if tensor.dtype in _INTEGERS:  # As in PyTorch's own arithmetic.
        return tensor.to(working_dtype(torch.get_default_dtype()))
    if tensor.dtype.is_floating_point and tensor.dtype.itemsize == 1:
        return tensor.to(torch.float32)
    return tensor


def _from_array(array: Any, name: str) -> Tensor:
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries; fill them first")
    array = np.asarray(array)
    # Integers become float64, as they do in NumPy and scikit-learn.
    return _shared(array.astype(np.float64) if array.dtype.kind in "biu" else array, name)


def _shared(array: Any, name: str) -> Tensor:
    if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array)
    except TypeError:
        raise TypeError(
            f"{name} must have a numeric dtype that PyTorch has, got {array.dtype}"
        ) from None


def _from_data_frame(frame: Any, name: str) -> Tensor:
    others = [column for column, dtype in frame.dtypes.items() if dtype.kind not in "biufc"]
    if others:
        raise TypeError(f"{name} has columns that are not numeric: {others}; drop or encode them")
    dtypes = {np.dtype(dtype.type if dtype.kind in "fc" else np.float64) for dtype in frame.dtypes}
    # Missing entries of nullable columns become NaN, and are reported as any NaN is.
    return _shared(frame.astype(np.result_type(np.float16, *dtypes)).to_numpy(), name)


def _from_sparse(A: Any, name: str) -> Tensor:
    if A.ndim != 2:
        raise ValueError(f"a SciPy sparse {name} must have 2 dimensions, got shape {A.shape}")
    A = A if A.format == "csc" else A.tocsr()
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    parts = _shared(A.indptr, name), _shared(A.indices, name), _from_array(A.data, name)
    layout = torch.sparse_csc if A.format == "csc" else torch.sparse_csr
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CS. tensor support is in beta")
        return torch.sparse_compressed_tensor(
            *parts, A.shape, layout=layout, device="cpu", check_invariants=False
        )


def _from_linear_operator(A: Any, name: str) -> Operator:
    dtype = np.dtype(np.float64 if A.dtype is None or A.dtype.kind in "biu" else A.dtype)

    def product(prefix: str, columns: Tensor) -> Tensor:
        if _takes_blocks(A, prefix):
            result = np.asarray(getattr(A, f"{prefix}matmat")(columns.numpy()))
        else:
            # SciPy would pass (n, 1) columns, on which code for flat vectors goes silently wrong.
            multiply = getattr(A, f"{prefix}matvec")
            try:  # Each result is copied, because the function may use one buffer for all.
                result = np.stack([np.array(multiply(x)) for x in columns.numpy().T.copy()], 1)
            except NotImplementedError as error:
                raise TypeError(f"the LinearOperator {name} needs {prefix}matvec too") from error
        # SciPy does not hold an operator to its declared precision.
        if np.can_cast(result.dtype, dtype, "same_kind"):
            result = result.astype(dtype, copy=False)
        return _shared(result, name)

    return Operator(
        A.shape,
        lambda columns: product("", columns),
        lambda columns: product("r", columns),
        dtype=_shared(np.empty(0, dtype), name).dtype,
        device="cpu",
    )


def _takes_blocks(A: Any, prefix: str) -> bool:
    """Whether a LinearOperator's `matmat` (or `rmatmat`, for prefix "r") was written for blocks."""
    base = sys.modules["scipy.sparse.linalg"].LinearOperator
    parts = [part for part in getattr(A, "args", ()) if isinstance(part, base)]
    if parts:  # A sum, product, power or adjoint.
        return all(_takes_blocks(part, side) for part in parts for side in ("", "r"))
    if type(A).__name__ == "_CustomLinearOperator":  # Built from functions.
        return getattr(A, f"_CustomLinearOperator__{prefix}matmat_impl", None) is not None

    def overrides(method: str) -> bool:
        return getattr(type(A), method) is not getattr(base, method)

    by_adjoint = prefix == "r" and overrides("_adjoint") and _takes_blocks(A.H, "")
    return by_adjoint or overrides(f"_{prefix}matmat")
