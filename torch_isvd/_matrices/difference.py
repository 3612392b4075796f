"""`A - M`, which is formed only if A is dense."""

from typing import Any

import torch
from torch import Tensor

from .._linalg.differentiable import matmul
from .._support.checks import broadcasts_to
from .._support.precision import working_dtype
from .foreign import densified, to_torch
from .operator import Operator
from .sparse import as_operator


def difference(A: Tensor | Operator, M: Any) -> Tensor | Operator:
    """`A - M` for a dense or sparse M that broadcasts to A's shape. Gradients reach both."""
    M = to_torch(M, "M")
    if not isinstance(M, Tensor):
        raise TypeError("M must be a tensor or an array, got an operator")
    if not broadcasts_to(M.shape, A.shape):
        raise ValueError(f"M must broadcast to A's shape {tuple(A.shape)}, got {tuple(M.shape)}")
    if M.is_complex() and not A.dtype.is_complex:
        raise TypeError(f"M is {M.dtype}, but A is real")
    if isinstance(A, Tensor) and A.layout == torch.strided:
        return A.to(working_dtype(A.dtype)) - densified(M)
    first = as_operator(A) if isinstance(A, Tensor) else A
    if M.layout != torch.strided and M.shape == A.shape:
        second = as_operator(M.to(first.dtype))
    else:
        second = _broadcast(torch.atleast_2d(densified(M)).to(first.dtype))
    return Operator(
        A.shape,
        lambda X: first.matmul(X) - second.matmul(X),
        lambda Y: first.rmatmul(Y) - second.rmatmul(Y),
        dtype=first.dtype,
        device=first.device,
    )


def _broadcast(M: Tensor) -> Operator:
    """Products with M as if its single row or column were repeated, and without repeating it."""

    def multiply(matrix: Tensor, X: Tensor) -> Tensor:
        return matmul(matrix, X.sum(-2, keepdim=True) if matrix.shape[-1] == 1 else X)

    return Operator(
        M.shape,
        lambda X: multiply(M, X),
        lambda Y: multiply(M.mH, Y),
        dtype=M.dtype,
        device=M.device,
    )
