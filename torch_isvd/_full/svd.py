"""The full SVD as a registered op, with derivatives of any order that stay finite.

With `P = Uᴴ dA V`, and H and K its Hermitian and skew-Hermitian parts, `dS = Re diag P` and

    dU = U (H / (σⱼ - σᵢ) + K / (σⱼ + σᵢ)) + (I - U Uᴴ) dA V / σⱼ
    dV = V (H / (σⱼ - σᵢ) - K / (σⱼ + σᵢ)) + (I - V Vᴴ) dAᴴ U / σⱼ

A term whose divisor is only rounding error is dropped. As in PyTorch, the vectors that
`full_matrices` adds have no derivative.
"""

from typing import Any

import torch
from torch import Tensor

from .._linalg.differentiable import matmul
from .._support.autograd import apply, forward_rule, one_graph_node
from .._support.precision import full_precision
from .._support.torch_private import beneath_autograd
from .._support.transforms import may_be_differentiated_in_graph
from .checked import checked_svd
from .common import by_columns, divisor, empty_by_columns, gaps
from .op import Decomposition, as_op


@one_graph_node
def full_svd(A: Tensor, full_matrices: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`U, S, Vh` of a `(*, m, n)` tensor that is not empty, in single or double precision."""
    return apply(_SVD, A, full_matrices, True)


@one_graph_node
def full_svdvals(A: Tensor) -> Tensor:
    """The `S` of `full_svd`. The vectors are computed only if a derivative may need them."""
    return apply(_SVD, A, False, may_be_differentiated_in_graph(A))[1]


def _compute(A: Tensor, full_matrices: bool, compute_uv: bool) -> tuple[Tensor, Tensor, Tensor]:
    batch = A.shape[:-2]
    with beneath_autograd(), full_precision(A.device):
        S, *blocks = checked_svd(A.detach().reshape(-1, *A.shape[-2:]), full_matrices, compute_uv)
        S = S.contiguous().view(*batch, -1)
        if not compute_uv:
            return A.new_empty(0), S, A.new_empty(0)
        return by_columns(blocks[0].mH, batch), S, by_columns(blocks[1], batch)


def _shapes(A: Tensor, full_matrices: bool, compute_uv: bool) -> tuple[Tensor, Tensor, Tensor]:
    *batch, m, n = A.shape
    k = torch.sym_min(m, n)
    S = A.new_empty(*batch, k, dtype=A.dtype.to_real())
    if not compute_uv:
        return A.new_empty(0), S, A.new_empty(0)
    left, right = (m, n) if full_matrices else (k, k)
    return empty_by_columns(A, m, left), S, empty_by_columns(A, right, n)


class _SVD(Decomposition):
    @staticmethod
    def forward(*inputs: Any) -> Any:
        return _OP(*inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        (U, S, Vh), (gU, gS, gVh) = ctx.saved_tensors, cotangents
        count = S.shape[-1]
        U, gU = _first(U, count), None if gU is None else _first(gU, count)
        V, gV = _first(Vh.mH, count), None if gVh is None else _first(gVh.mH, count)
        if gU is None and gV is None:
            return None if gS is None else matmul(U * gS[..., None, :], V.mH), None, None
        if U.shape[-2] < V.shape[-2]:
            return _tall_gradient(V, S, U, gV, gS, gU).mH.resolve_conj(), None, None
        return _tall_gradient(U, S, V, gU, gS, gV), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        dA = tangents[0]
        with forward_rule(ctx) as (whole_U, S, whole_Vh):
            count, largest = S.shape[-1], S[..., :1, None]
            U, V = _first(whole_U, count), _first(whole_Vh.mH, count)
            dAV = matmul(dA, V)
            P = matmul(U.mH, dAV)
            together, apart = (P + P.mH) / gaps(S) / 2, (P - P.mH) / _sums(S) / 2
            dU, dV = matmul(U, together + apart), matmul(V, together - apart)
            if U.shape[-2] > count:
                dU = dU + (dAV - matmul(U, P)) / divisor(S[..., None, :], largest)
            if V.shape[-2] > count:
                dV = dV + (matmul(dA.mH, U) - matmul(V, P.mH)) / divisor(S[..., None, :], largest)
            dU = torch.nn.functional.pad(dU, (0, whole_U.shape[-1] - count))
            dV = torch.nn.functional.pad(dV, (0, whole_Vh.shape[-2] - count))
            return dU, P.diagonal(dim1=-2, dim2=-1).real.clone(), dV.mH.resolve_conj()


def _tall_gradient(
    U: Tensor, S: Tensor, V: Tensor, gU: Tensor | None, gS: Tensor | None, gV: Tensor | None
) -> Tensor:
    """The adjoint of the formulas above, where V is square and gU or gV is given."""
    J: Any = 0 if gU is None else matmul(U.mH, gU)
    L: Any = 0 if gV is None else matmul(V.mH, gV)
    total, difference = J + L, J - L
    core = ((total - total.mH) / gaps(S) + (difference - difference.mH) / _sums(S)) / 2
    if gS is not None:
        core = core + torch.diag_embed(gS)
    if gU is None or U.shape[-2] == U.shape[-1]:
        return matmul(U, core, V.mH)
    scale = divisor(S, S[..., :1])[..., None, :]
    return matmul(matmul(U, core - J / scale) + gU / scale, V.mH)


def _sums(S: Tensor) -> Tensor:
    return divisor(S[..., None, :] + S[..., :, None], S[..., :1, None])


def _first(columns: Tensor, count: int) -> Tensor:
    return columns if columns.shape[-1] == count else columns[..., :count]


_OP = as_op(
    "full_svd(Tensor A, bool full_matrices, bool compute_uv) -> (Tensor U, Tensor S, Tensor Vh)",
    _compute,
    _shapes,
    _SVD.backward,
)
