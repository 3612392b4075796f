"""Input that should be Hermitian: testing that it is, and removing what rounding left."""

import torch
from torch import Tensor

from .._linalg.blocks import eps, magnitude, row_norms, tiny
from .._linalg.context import Context
from .._linalg.products import multiply
from .._linalg.small import to_double
from .._support.precision import working_dtype
from .base import Matrix, Wrapped
from .dense import Dense
from .operator import OperatorMatrix
from .sparse import Sparse

_ASYMMETRY = 5e-3  # Of the largest entry: a few times what products in TF32 leave.
_INPUT_ROUNDING = 4  # Or this many rounding errors of the input's dtype, if that is more.
_PROBED_SIDE = 256  # From here, two thin products cost less than reading A transposed.
_DENSE_NOISE = 0.5  # Rounding parts `x A` from `x Aᴴ` by up to this many times √n rounding errors.
_FORM_NOISE = 30  # It parts `X A Xᴴ` from its adjoint by up to this many.
_LARGEST_ENTRY = 2  # Among a few Gaussian numbers, in standard deviations.
_PROBES = 4  # Their 6 pairs measure an asymmetry to about a third.
_POWER_STEPS = 3  # From A's largest row, they reach at least `n^(-1/8)` of its norm.
_PROBE_SEED = -3  # No caller's seed is negative.


def dense_hermitian(A: Tensor, context: Context | None = None) -> Dense:
    """The Hermitian part of a flat batch, which is not copied if it is large and Hermitian already.

    With a `context` that may read values, it raises if a matrix is plainly not Hermitian.
    """
    matrix, probing = Dense(A), Context(_PROBE_SEED, A.device)
    if matrix.rows >= _PROBED_SIDE and probing.reads_are_cheap:
        x = probing.gaussian(1, matrix.rows, matrix.dtype)
        noise = _DENSE_NOISE * matrix.rows**0.5 * eps(x)
        if (_asymmetry(matrix.left(x), matrix.right(x)) <= noise).all():
            return matrix
    return Dense(hermitian_part(A, is_checked=context is not None and context.may_wait))


def exactly_hermitian(A: Dense) -> Dense:
    """A result of `dense_hermitian` for a factorization, which reads only one triangle."""
    return A if A.rows < _PROBED_SIDE else Dense(hermitian_part(A.to_tensor(), is_checked=False))


def hermitian_part(A: Tensor, *, is_checked: bool) -> Tensor:
    """`(A + Aᴴ) / 2` in the working dtype. If `is_checked`, it raises if A is plainly not that."""
    half = A.to(working_dtype(A.dtype)) / 2
    adjoint = half.mH.contiguous()  # Reading across the rows is slow, so it is done once.
    if is_checked:
        _require_small(_asymmetry(half.detach(), adjoint.detach()), eps(A))
    return half + adjoint


def implicit_hermitian(A: Matrix, input_eps: float) -> Matrix:
    """The same for a matrix that is known by its products. It raises if A is plainly not Hermitian.

    The first test needs no product with Aᴴ, which an operator may lack, and for which a sparse
    matrix must be copied.
    """
    A = A.adjoint() if isinstance(A, Sparse) and A.is_by_columns else A
    x = Context(_PROBE_SEED, A.device).gaussian(_PROBES, A.rows, A.dtype) / A.rows**0.5
    image = A.right(x)
    # In float32, the rounding of such long sums would look like asymmetry.
    scaled = to_double(image / magnitude(image, (1, 2)))
    form = scaled @ to_double(x).mH
    # The diagonal of a definite matrix's form is √n times the rest, so it cannot be the measure.
    size = _LARGEST_ENTRY * row_norms(scaled).amax(1).clamp_min(tiny(scaled)) / A.rows**0.5
    asymmetry = (form - form.mH).abs().amax((1, 2)) / size
    if not A.anywhere(asymmetry > _FORM_NOISE * eps(x)):
        return A
    if isinstance(A, OperatorMatrix):
        _require_small(asymmetry, input_eps)
        return A
    _require_small(_asymmetry(image, A.left(x)), input_eps)
    return _HermitianPart(A)


def _asymmetry(first: Tensor, second: Tensor) -> Tensor:
    """The largest difference over the largest entry, for each matrix. NaN stays NaN."""
    size = torch.maximum(first.abs().amax((-2, -1)), second.abs().amax((-2, -1)))
    return (first - second).abs().amax((-2, -1)) / size.clamp_min(tiny(first) / eps(first))


def _require_small(asymmetry: Tensor, input_eps: float) -> None:
    if (asymmetry > max(_ASYMMETRY, _INPUT_ROUNDING * input_eps)).any():
        raise ValueError(
            "A must be Hermitian (symmetric, if it is real), but it and its conjugate transpose "
            f"differ by {float(asymmetry.nan_to_num(0).max()):.1%}; pass (A + A.mH) / 2 if you "
            "mean its Hermitian part"
        )


def norm_from_below(A: Tensor) -> Tensor:
    """`(b, 1)`: a lower bound on the norms of Hermitian matrices whose entries are at most 1."""
    largest = row_norms(A).argmax(1)
    row = A[torch.arange(len(A), device=A.device), largest][:, None]
    for _ in range(_POWER_STEPS):
        row = multiply(row / row_norms(row).clamp_min(tiny(A))[..., None], A)
    return row_norms(row)


class _HermitianPart(Wrapped):
    def right(self, block: Tensor) -> Tensor:
        return self.inner.right(block).lerp_(self.inner.left(block), 0.5)

    left = right


class Shifted(Wrapped):
    """`A - shift I` for a Hermitian A, with `(batch, 1, 1)` shifts."""

    def __init__(self, inner: Matrix, shift: Tensor) -> None:
        super().__init__(inner)
        self._shift = shift

    def right(self, block: Tensor) -> Tensor:
        return self.inner.right(block).addcmul_(self._shift, block, value=-1)

    left = right
