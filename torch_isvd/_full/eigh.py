"""The Hermitian eigendecomposition as a registered op, with derivatives that stay finite.

With `P = Vᴴ dA V` for a Hermitian dA, `dλ = diag P` and `dV = V (P / (λⱼ - λᵢ))`. A term between
tied values is dropped. As in PyTorch, the formulas do not depend on which triangle was read.
"""

from typing import Any

import torch
from torch import Tensor

from .._linalg.differentiable import matmul
from .._support.autograd import apply, forward_rule, one_graph_node
from .._support.precision import full_precision
from .._support.torch_private import beneath_autograd
from .._support.transforms import may_be_differentiated_in_graph
from .checked import checked_eigh
from .common import by_columns, empty_by_columns, gaps
from .op import Decomposition, as_op


@one_graph_node
def full_eigh(A: Tensor, upper: bool) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors, from one triangle of a `(*, n, n)` tensor."""
    return apply(_Eigh, A, upper, True)


@one_graph_node
def full_eigvalsh(A: Tensor, upper: bool) -> Tensor:
    """The values of `full_eigh`. The vectors are computed only if a derivative may need them."""
    return apply(_Eigh, A, upper, may_be_differentiated_in_graph(A))[0]


def _compute(A: Tensor, upper: bool, compute_vectors: bool) -> tuple[Tensor, Tensor]:
    batch, side = A.shape[:-2], A.shape[-1]
    with beneath_autograd(), full_precision(A.device):
        flat = A.detach().reshape(-1, side, side)
        is_read = flat.new_ones(side, side, dtype=torch.bool)
        hermitian = torch.where(is_read.triu_() if upper else is_read.tril_(), flat, flat.mH)
        if hermitian.is_complex():
            hermitian.diagonal(dim1=1, dim2=2).imag.zero_()
        values, *blocks = checked_eigh(hermitian, compute_vectors)
        vectors = by_columns(blocks[0].mH, batch) if compute_vectors else A.new_empty(0)
        return values.contiguous().view(*batch, side), vectors


def _shapes(A: Tensor, upper: bool, compute_vectors: bool) -> tuple[Tensor, Tensor]:
    vectors = empty_by_columns(A, *A.shape[-2:]) if compute_vectors else A.new_empty(0)
    return A.new_empty(A.shape[:-1], dtype=A.dtype.to_real()), vectors


class _Eigh(Decomposition):
    @staticmethod
    def forward(*inputs: Any) -> Any:
        return _OP(*inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        (values, V), (g_values, gV) = ctx.saved_tensors, cotangents
        if gV is None:
            gradient = None if g_values is None else matmul(V * g_values[..., None, :], V.mH)
            return gradient, None, None
        J = matmul(V.mH, gV)
        core = (J - J.mH) / gaps(values) / 2
        if g_values is not None:
            core = core + torch.diag_embed(g_values)
        return matmul(V, core, V.mH), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        with forward_rule(ctx) as (values, V):
            P = matmul(V.mH, tangents[0], V)
            return P.diagonal(dim1=-2, dim2=-1).real.clone(), matmul(V, P / gaps(values))


_OP = as_op(
    "full_eigh(Tensor A, bool upper, bool compute_vectors) -> (Tensor values, Tensor vectors)",
    _compute,
    _shapes,
    _Eigh.backward,
)
