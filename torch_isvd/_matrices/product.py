"""A product of two factors, and the small matrix that has the same singular values."""

from typing import Any

import torch
from torch import Tensor

from .._linalg.blocks import eps, identity_like, magnitude
from .._linalg.differentiable import matmul, qr_basis
from .._linalg.phases import fix_phases
from .._linalg.tolerances import zero_level
from .._support import devices
from .._support.checks import check_dtype
from .._support.precision import working_dtype
from .._support.transforms import may_be_differentiated
from .foreign import to_dense
from .means import subtract_means
from .operator import Operator


class Product(Operator):
    """`B @ C` as input to any decomposition. It is never formed, and gradients reach both factors.

    The result is exact, and takes time linear in m and n. The options that steer the iteration are
    checked, and have nothing to change.

    Args:
        B: `(*, m, r)`.
        C: `(*, r, n)`. The batch dimensions broadcast, and the dtypes are promoted.

    Example:
        >>> from torch_isvd import isvdvals
        >>> isvdvals(Product(torch.ones(90_000, 2), torch.ones(2, 40_000)), 1).round(decimals=-2)
        tensor([120000.])
    """

    def __init__(self, B: Any, C: Any) -> None:
        B, C = to_dense(B, "B"), to_dense(C, "C")
        check_dtype("B", B.dtype)
        check_dtype("C", C.dtype)
        mismatch = "B and C must have shapes (*, m, r) and (*, r, n) with batches that broadcast"
        sizes = [(B.shape[dim], C.shape[dim]) for dim in range(-min(B.ndim, C.ndim), -2)]
        clash = any(b != c and b != 1 and c != 1 for b, c in sizes)
        if B.ndim < 2 or C.ndim < 2 or B.shape[-1] != C.shape[-2] or clash:
            raise ValueError(f"{mismatch}, got {tuple(B.shape)} and {tuple(C.shape)}")
        if B.device != C.device:
            raise ValueError(f"B and C must be on one device, got {B.device} and {C.device}")
        self.B, self.C = B, C
        batch = torch.broadcast_tensors(B[..., :0, :0], C[..., :0, :0])[0].shape[:-2]
        self.shape = torch.Size((*batch, B.shape[-2], C.shape[-1]))
        self.dtype, self.device = torch.promote_types(B.dtype, C.dtype), B.device

    def matmul(self, X: Tensor) -> Tensor:
        return _times(self.B.to(self.dtype), self.C.to(self.dtype), X)

    def rmatmul(self, Y: Tensor) -> Tensor:
        return _times(self.C.to(self.dtype).mH, self.B.to(self.dtype).mH, Y)


def _times(first: Tensor, second: Tensor, X: Tensor) -> Tensor:
    if X.ndim == 1:
        return _times(first, second, X[:, None])[..., 0]
    return matmul(first, matmul(second, X))


class Reduced:
    """`B C = left @ small @ rightᴴ`, for orthonormal bases with at least `rank` columns.

    Decompose `small` to `tol`, and `lift` its factors. `center` subtracts the columns' means.
    """

    def __init__(self, A: Product, rank: int, *, center: bool) -> None:
        dtype = working_dtype(A.dtype)
        B, self.C = A.B.to(dtype), A.C.to(dtype)
        self.B = subtract_means(B) if center else B
        self.left, first = _factorize(self.B, rank)
        self.right, second = _factorize(self.C.mH, rank)
        self.small = matmul(first, second.mH)
        self.tol = eps(B) ** 0.75  # Close to rounding, with room for it to grow with the size.

    def lift(self, W: Tensor, S: Tensor, Zh: Tensor) -> tuple[Tensor, Tensor]:
        """`U` and `Vh` of the product, from the triplets of `small`."""
        U, Vh = self._lift(W, S, Zh)
        return fix_phases(U.mH, Vh)

    def lift_subspaces(self, W: Tensor, core: Tensor, Zh: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a core whose value is diagonal, and whose derivative is not."""
        return self._lift(W, core.diagonal(dim1=-2, dim2=-1).real, Zh)

    @staticmethod
    def product(U: Tensor, core: Tensor, Vh: Tensor) -> Tensor:
        return matmul(U, core, Vh)

    def _lift(self, W: Tensor, S: Tensor, Zh: Tensor) -> tuple[Tensor, Tensor]:
        U, Vh = matmul(self.left, W), matmul(Zh, self.right.mH)
        if not may_be_differentiated(self.small):
            return U, Vh
        # A basis that is held constant misses the part of du = dA v / σ that lies outside it.
        # These terms are zero in value, and supply that part.
        S = S.detach()
        divisor = torch.where(zero_level(S) < S, S, torch.inf)[..., None, :]
        to_U = matmul(self.C.detach(), Vh.detach().mH) / divisor
        to_V = matmul(self.B.detach().mH, U.detach()) / divisor
        dU = _change_outside(self.left, matmul(self.B, to_U))
        dV = _change_outside(self.right, matmul(self.C.mH, to_V))
        return U + dU, Vh + dV.mH


def _factorize(factor: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """`Q, R` with `Q R = factor`, where Q has at least `width` orthonormal columns.

    QR's derivative divides by R, so Q is held constant where the columns are nearly dependent, as
    those of a new LoRA adapter are.
    """
    rows, columns = factor.shape[-2:]
    padded = torch.nn.functional.pad(factor.detach(), (0, max(width - columns, 0)))
    Q, R = devices.linalg("qr", padded)
    if not may_be_differentiated(factor):
        return Q, R[..., :columns]
    if max(width, 1) <= columns < rows:
        unit = magnitude(R, (-2, -1))
        inverse = devices.linalg("solve_triangular", R / unit, identity_like(R), upper=True)
        # Below this condition number, the derivative keeps at least half of its digits.
        independent = inverse.abs().amax((-2, -1), keepdim=True) < eps(R) ** -0.5
        Q = qr_basis(torch.where(independent, factor / unit, Q))
    return Q, matmul(Q.mH, factor)


def _change_outside(basis: Tensor, columns: Tensor) -> Tensor:
    """Zero, with the derivative of the part of `columns` outside `basis`."""
    outside = columns - matmul(basis, matmul(basis.mH, columns))
    return outside - outside.detach()
