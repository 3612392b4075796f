"""`svd`, `svdvals`, `eigh` and `eigvalsh`, with the conventions of `torch.linalg`.

Input that is empty, or that PyTorch would refuse, goes to PyTorch. So its errors are PyTorch's.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.precision import is_autocasting
from .._support.transforms import values_are_readable
from .eigh import full_eigh, full_eigvalsh
from .svd import full_svd, full_svdvals

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def svd(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, out: Any = None
) -> Any:
    """`torch.linalg.svd`, with a result that is checked and a gradient that stays finite.

    Args:
        A: `(*, m, n)`; float32, float64, complex64 or complex128. Let k be `min(m, n)`.
        full_matrices: whether U and Vh are square. The added vectors have no gradient.
        driver: checked as PyTorch does, and then ignored.
        out: three tensors to write the result to.

    Returns:
        PyTorch's named tuple of `U (*, m, m or k)`, descending `S (*, k)` and `Vh (*, n or k, n)`.

    Raises:
        torch.linalg.LinAlgError: if A holds NaN. Under `torch.compile` or `vmap` it gets NaN.

    Example:
        >>> A = torch.eye(3, requires_grad=True)
        >>> U, S, Vh = svd(A)
        >>> (U @ Vh)[0, 1].backward()
        >>> bool(A.grad.isfinite().all())
        True
    """
    if not (_is_ours(A) and isinstance(full_matrices, bool)):
        return torch.linalg.svd(A, full_matrices, driver=driver, out=out)
    U, S, Vh = full_svd(_prepared(A, driver), full_matrices)
    _refuse_nan("svd", A, S)
    return torch.return_types.linalg_svd(_written((U, S, Vh), out))  # type: ignore[attr-defined]


def svdvals(A: Tensor, *, driver: str | None = None, out: Tensor | None = None) -> Tensor:
    """`torch.linalg.svdvals`, with a result that is checked.

    Args:
        A: `(*, m, n)`; as for `svd`.
        driver: checked as PyTorch does, and then ignored.
        out: a tensor to write the result to.

    Returns:
        The `(*, min(m, n))` singular values, descending.

    Example:
        >>> svdvals(torch.diag(torch.tensor([1.0, -2.0])))
        tensor([2., 1.])
    """
    if not _is_ours(A):
        return torch.linalg.svdvals(A, driver=driver, out=out)
    S = full_svdvals(_prepared(A, driver))
    _refuse_nan("svdvals", A, S)
    return S if out is None else _written((S,), (out,))[0]


def eigh(A: Tensor, UPLO: str = "L", *, out: Any = None) -> Any:
    """`torch.linalg.eigh`, with a result that is checked and a gradient that stays finite.

    Args:
        A: `(*, n, n)` Hermitian matrices; float32, float64, complex64 or complex128.
        UPLO: which triangle is read: `"L"` for the lower, or `"U"` for the upper.
        out: two tensors to write the result to.

    Returns:
        PyTorch's named tuple of ascending `eigenvalues (*, n)` and `eigenvectors (*, n, n)`.

    Raises:
        torch.linalg.LinAlgError: if A holds NaN. Under `torch.compile` or `vmap` it gets NaN.

    Example:
        >>> eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]])).eigenvalues.round()
        tensor([1., 3.])
    """
    if not _is_our_eigenproblem(A, UPLO):
        return torch.linalg.eigh(A, UPLO, out=out)
    values, vectors = full_eigh(_prepared(A), UPLO in "Uu")
    _refuse_nan("eigh", A, values)
    return torch.return_types.linalg_eigh(_written((values, vectors), out))  # type: ignore[attr-defined]


def eigvalsh(A: Tensor, UPLO: str = "L", *, out: Tensor | None = None) -> Tensor:
    """`torch.linalg.eigvalsh`, with a result that is checked.

    Args:
        A: `(*, n, n)`; as for `eigh`.
        UPLO: which triangle is read: `"L"` for the lower, or `"U"` for the upper.
        out: a tensor to write the result to.

    Returns:
        The `(*, n)` eigenvalues, ascending.

    Example:
        >>> eigvalsh(torch.diag(torch.tensor([1.0, -2.0])))
        tensor([-2.,  1.])
    """
    if not _is_our_eigenproblem(A, UPLO):
        return torch.linalg.eigvalsh(A, UPLO, out=out)
    values = full_eigvalsh(_prepared(A), UPLO in "Uu")
    _refuse_nan("eigvalsh", A, values)
    return values if out is None else _written((values,), (out,))[0]


def _is_ours(A: object) -> bool:
    if not isinstance(A, Tensor) or A.layout != torch.strided or hasattr(A, "device_mesh"):
        return False
    # A CPU's autocast converts half-precision input for these four functions.
    is_converted = A.dtype in (torch.float16, torch.bfloat16) and A.is_cpu and is_autocasting("cpu")
    return A.ndim >= 2 and A.numel() > 0 and (A.dtype in _DTYPES or is_converted)


def _is_our_eigenproblem(A: Tensor, UPLO: object) -> bool:
    return _is_ours(A) and A.shape[-2] == A.shape[-1] and UPLO in ("L", "U", "l", "u")


def _prepared(A: Tensor, driver: str | None = None) -> Tensor:
    A = A if A.dtype in _DTYPES else A.float()
    if driver is not None:
        torch.linalg.svdvals(A.new_ones(1, 1), driver=driver)  # It raises if the driver is wrong.
    return A


def _refuse_nan(name: str, A: Tensor, values: Tensor) -> None:
    if not values_are_readable(A.device) or not values.isnan().any():
        return
    bad = (values.isnan().any(-1) & A.isnan().flatten(-2).any(-1)).flatten().nonzero()
    if len(bad):  # An infinite entry gives NaN values and no error, as it does in PyTorch.
        where = f"(Batch element {int(bad[0])}): " if A.ndim > 2 else ""
        raise torch.linalg.LinAlgError(  # type: ignore[attr-defined]
            f"compat.{name}: {where}The algorithm failed to converge, because the matrix holds NaN"
        )


def _written(results: tuple[Tensor, ...], out: Any) -> tuple[Tensor, ...]:
    if out is None:
        return results
    if not isinstance(out, (tuple, list)) or len(out) != len(results):
        raise TypeError(f"out must be a tuple of {len(results)} tensors, got {type(out).__name__}")
    # Any op with `out` applies PyTorch's rules for its shape, dtype and device, and for gradients.
    return tuple(torch.mul(x, 1, out=target) for x, target in zip(results, out, strict=True))
