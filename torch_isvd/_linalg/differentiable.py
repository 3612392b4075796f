"""A product and a QR basis whose derivatives, of any order, run at full precision.

Switching autocast and TF32 off around `a @ b` protects only the forward: its backward runs later,
under whatever the caller has switched on. The code around the op uses these two functions instead.
"""

from typing import Any

import torch
from torch import Tensor

from .._support import devices
from .._support.autograd import BatchedFunction, apply, forward_rule, one_graph_node, save
from .._support.precision import full_precision
from .._support.registration import register
from .._support.torch_private import beneath_autograd, conjugation_on, is_plain
from .blocks import identity_like
from .products import multiply

# `torch.matmul` calls BLAS once for each matrix, or runs a scalar loop. The kernel is quicker on a
# batch of at least this many matrices, if no side is longer than this.
_KERNEL_BATCH, _KERNEL_SIDE = 16, 64


def matmul(first: Tensor, *others: Tensor) -> Tensor:
    """The product of `(*, ·, ·)` tensors of one dtype, from left to right. Batches broadcast."""
    for other in others:
        first = _matmul(first, other)
    return first


@one_graph_node
def _matmul(a: Tensor, b: Tensor) -> Tensor:
    if torch.compiler.is_exporting() or torch.jit.is_tracing():  # type: ignore[attr-defined]
        with torch.autocast(a.device.type, enabled=False):  # Any runtime can run this graph.
            return a @ b
    if a.ndim != b.ndim:
        a, b = a[(None,) * (b.ndim - a.ndim)], b[(None,) * (a.ndim - b.ndim)]
    return apply(_Matmul, a, b)


def plain_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` by the quickest means, with no derivative, for a caller inside `full_precision`."""
    batch = b.shape[:-2]
    count = batch.numel()
    if count < _KERNEL_BATCH or not a.numel() * b.numel() > 0:
        return a @ b
    if max(*a.shape[-2:], b.shape[-1]) > _KERNEL_SIDE or a.shape[:-2] not in (batch, (1,)):
        return a @ b
    product = multiply(a.reshape(-1, *a.shape[-2:]), b.reshape(count, *b.shape[-2:]))
    return product.reshape(*batch, *product.shape[1:])


def _exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    with beneath_autograd(), full_precision(a.device):
        return plain_matmul(a.detach(), b.detach())


def _matmul_kernel(a: Tensor, b: Tensor) -> Tensor:
    with conjugation_on():
        return _exact_matmul(a, b).contiguous()


def _matmul_shape(a: Tensor, b: Tensor) -> Tensor:
    return a.new_empty(
        *torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1]
    )


# A compiled graph holds this op, because its own products follow the TF32 setting when it runs.
_MATMUL = register("exact_matmul(Tensor a, Tensor b) -> Tensor", _matmul_kernel, _matmul_shape)


class _Matmul(BatchedFunction):
    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        return (_exact_matmul if is_plain(*inputs) else _MATMUL)(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        save(ctx, *inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        (a, b), (g,) = ctx.saved_tensors, cotangents
        if g is None:
            return None, None
        return (
            matmul(g, b.mH).sum_to_size(a.shape) if ctx.needs_input_grad[0] else None,
            matmul(a.mH, g).sum_to_size(b.shape) if ctx.needs_input_grad[1] else None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        da, db = tangents
        with forward_rule(ctx) as (a, b):
            if da is None or db is None:
                return matmul(a, db) if da is None else matmul(da, b)
            return matmul(da, b) + matmul(a, db)


@one_graph_node
def qr_basis(A: Tensor) -> Tensor:
    """The Q of `A = Q R`, for `(*, m, n)` matrices with independent columns and entries near 1."""
    return apply(_QR, A)[0]


class _QR(BatchedFunction):
    """Returns Q and `T = R⁻¹`, in which the derivatives need only products.

    With `M = Qᴴ dA T`, the matrix `Ψ = dR T` is the upper triangle of `M + Mᴴ` with its diagonal
    halved. Then `dQ = dA T - Q Ψ` and `dT = -T Ψ`.
    """

    @staticmethod
    def forward(*inputs: Tensor) -> tuple[Tensor, Tensor]:
        Q, R = devices.linalg("qr", inputs[0])
        return Q, devices.linalg("solve_triangular", R, identity_like(R), upper=True).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        save(ctx, *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Tensor:
        (Q, T), (gQ, gT) = ctx.saved_tensors, cotangents
        upper = _upper_half(matmul(Q.mH, gQ) + matmul(T.mH, gT))
        return matmul(gQ - matmul(Q, upper + upper.mH), T.mH)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        with forward_rule(ctx) as (Q, T):
            change = matmul(tangents[0], T)
            inside = matmul(Q.mH, change)
            upper = _upper_half(inside + inside.mH)
            return change - matmul(Q, upper), -matmul(T, upper)


def _upper_half(matrix: Tensor) -> Tensor:
    return (matrix.triu() + matrix.triu(1)) / 2
