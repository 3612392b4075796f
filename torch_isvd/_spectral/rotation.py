"""The nearest rotation, and its derivatives.

Write `A = U diag(s) Vᵀ`, with the signs of the last value and the last column of U chosen so that
`R = U Vᵀ` has determinant +1. Then `P = Rᵀ A = V diag(s) Vᵀ` is symmetric, and `dR = R Ω` for the
skew-symmetric Ω that solves

    P Ω + Ω P = B - Bᵀ,    where B = Rᵀ dA.

In the basis V that is a division by `sᵢ + sⱼ`. No gap between values appears, and a sum is zero
only where the rotation is not unique. Such a term is dropped.
"""

from typing import Any

import torch
from torch import Tensor

from .._full.common import divisor
from .._full.svd import full_svd
from .._linalg.differentiable import matmul
from .._matrices.foreign import to_dense
from .._support.autograd import BatchedFunction, apply, forward_rule, one_graph_node, save
from .._support.checks import check_dtype
from .._support.precision import working_dtype


def nearest_rotation(A: Any) -> Tensor:
    """The orthogonal matrix with determinant +1 that is closest to A, as in Kabsch's method.

    Derivatives of any order are exact wherever that matrix is unique, as it is at a rotation and
    for points in a plane. Elsewhere they are finite. A matrix that holds NaN or inf gives NaN.

    Args:
        A: `(*, n, n)`; a real, dense tensor or array. To align centred points X with Y, both of
            shape `(*, count, n)`, pass `Y.mT @ X`: then `X @ R.mT` is as close to Y as it can be.

    Returns:
        R, of A's shape and dtype.

    Example:
        >>> nearest_rotation(torch.diag(torch.tensor([3.0, 2.0, -1.0]))).diagonal()
        tensor([1., 1., 1.])
    """
    A = to_dense(A, "A")
    check_dtype("A", A.dtype)
    if A.is_complex():
        raise TypeError(
            f"A must be real, got {A.dtype}; for the nearest unitary matrix, "
            "use spectral_map(A, n, torch.ones_like)"
        )
    if A.ndim < 2 or A.shape[-2] != A.shape[-1]:
        raise ValueError(f"A must be square matrices (*, n, n), got shape {tuple(A.shape)}")
    return _rotation(A.to(working_dtype(A.dtype))).to(A.dtype) if A.numel() else A.clone()


@one_graph_node
def _rotation(A: Tensor) -> Tensor:
    return apply(_Rotation, A)[0]


class _Rotation(BatchedFunction):
    """Returns R, and then the signed values and Vᵀ, which have no derivative."""

    @staticmethod
    def forward(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        U, S, Vh = full_svd(inputs[0], False)
        sign = (_determinant(U.detach()) * _determinant(Vh.detach())).sign()
        signs = torch.nn.functional.pad(sign[..., None], (S.shape[-1] - 1, 0), value=1.0)
        return matmul(U * signs[..., None, :], Vh), S * signs, Vh

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, *inputs, *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Tensor:
        return _derivative(cotangents[0], *ctx.saved_tensors)  # The derivative is self-adjoint.

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        with forward_rule(ctx) as saved:
            return _derivative(tangents[0], *saved), None, None


def _derivative(dA: Tensor, A: Tensor, R: Tensor, values: Tensor, Vh: Tensor) -> Tensor:
    sums = divisor(values[..., None, :] + values[..., :, None], values[..., :1, None].abs())
    return matmul(R, apply(_Solve, matmul(R.mT, A), matmul(R.mT, dA), sums, Vh))


class _Solve(BatchedFunction):
    """The Ω with `P Ω + Ω P = B - Bᵀ`, differentiated implicitly. The other two inputs factor P."""

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        _, B, sums, Vh = inputs
        turned = matmul(Vh, B, Vh.mT)
        return matmul(Vh.mT, (turned - turned.mT) / sums, Vh)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        save(ctx, inputs[0], *inputs[2:], output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        P, sums, Vh, solution = ctx.saved_tensors
        gB = apply(_Solve, P, cotangents[0], sums, Vh)
        return matmul(gB, solution), gB, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        dP, dB = tangents[:2]
        with forward_rule(ctx) as (P, sums, Vh, solution):
            return apply(_Solve, P, dB - matmul(dP, solution), sums, Vh)


def _determinant(Q: Tensor) -> Tensor:
    """`torch.linalg.det` calls LAPACK for each matrix, so the usual sizes are written out."""
    if Q.shape[-1] not in (2, 3):
        return torch.linalg.det(Q)
    if Q.shape[-1] == 2:
        return Q[..., 0, 0] * Q[..., 1, 1] - Q[..., 0, 1] * Q[..., 1, 0]
    (a, b, c), (d, e, f), (g, h, i) = (row.unbind(-1) for row in Q.unbind(-2))
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
