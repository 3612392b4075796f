"""Full decompositions of `(batch, m, n)` tensors that are tested before they are returned.

Each result is tested on one fixed vector, by products that do not depend on how it was found. A
matrix that fails is scaled and decomposed again in double precision. One that holds NaN or inf gets
NaN, and does not affect the rest of its batch.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels import library, small_calls
from .._linalg import small
from .._linalg.blocks import eps, magnitude
from .._linalg.differentiable import plain_matmul
from .._linalg.probes import probe
from .._support.convergence import warn

Factors = tuple[Tensor, ...]
"""The `(batch, k)` values, and then any sets of vectors, each as conjugated rows."""

# LAPACK's errors on a unit vector are a few eps, and grow like the root of the longer side. This
# multiple of that root leaves room for the test's own products.
_TOLERANCE = 16
_FEW_ENTRIES = 100  # LAPACK is done with so few before a kernel's call is set up.
_KERNEL_ENTRIES = 2**18  # The kernel's test gives a matrix one thread, so it takes no larger one.


def checked_svd(A: Tensor, full_matrices: bool, compute_uv: bool) -> Factors:
    """Descending `S`, then `Uh` and `Vh` if they are wanted."""

    def by_lapack(A: Tensor) -> Factors:
        if not compute_uv:
            return (torch.linalg.svdvals(A),)
        U, S, Vh = torch.linalg.svd(A, full_matrices=full_matrices)
        return S, U.mH, Vh

    def quickest(A: Tensor) -> Factors:
        if not compute_uv or (full_matrices and A.shape[1] != A.shape[2]):
            return by_lapack(A)
        Uh, S, Vh = small.svd(A)
        return S, Uh, Vh

    return _checked(A, quickest, by_lapack)


def checked_eigh(A: Tensor, compute_vectors: bool) -> Factors:
    """Ascending eigenvalues of matrices that are exactly Hermitian, then `Vh` if it is wanted."""

    def by_lapack(A: Tensor) -> Factors:
        if not compute_vectors:
            return (torch.linalg.eigvalsh(A),)
        values, V = torch.linalg.eigh(A)
        return values, V.mH

    def quickest(A: Tensor) -> Factors:
        return tuple(x.flip(1) for x in small.eigh(A)) if compute_vectors else by_lapack(A)

    return _checked(A, quickest, by_lapack)


def _checked(
    A: Tensor, quickest: Callable[[Tensor], Factors], by_lapack: Callable[[Tensor], Factors]
) -> Factors:
    try:
        factors = (quickest if A.numel() > _FEW_ENTRIES else by_lapack)(A)
    except (torch.linalg.LinAlgError, NotImplementedError):  # type: ignore[attr-defined]
        return _in_double_precision(A, by_lapack)
    if _all_pass_by_kernel(A, factors):
        return factors
    passed = _tests(A, factors, eps(A))
    if passed.all():
        return factors
    failed = ~passed.all(1)
    for factor, again in zip(factors, _in_double_precision(A[failed], by_lapack), strict=True):
        factor[failed] = again
    return factors


def _in_double_precision(A: Tensor, by_lapack: Callable[[Tensor], Factors]) -> Factors:
    matrix = small.to_double(A)
    finite, unit = matrix.isfinite().flatten(1).all(1), magnitude(matrix, (1, 2))
    matrix = matrix / unit
    # LAPACK can fail to converge on entries near underflow. NaN fails this comparison too.
    matrix = matrix.where(finite[:, None, None] & (matrix.abs() > eps(matrix) ** 2), 0)
    # In reverse order, even a float64 matrix takes other steps than those that just failed.
    matrix = matrix.flip(1, 2)
    values, *blocks = factors = by_lapack(matrix)
    if not _tests(matrix, factors, eps(A)).all():
        warn("a full decomposition is inaccurate even in float64; PyTorch's LAPACK may be faulty")
    values = (values * unit[:, 0]).where(finite[:, None], torch.nan)
    blocks = [block.flip(2).where(finite[:, None, None], torch.nan) for block in blocks]
    return values.to(A.device, A.dtype.to_real()), *(x.to(A.device, A.dtype) for x in blocks)


def _all_pass_by_kernel(A: Tensor, factors: Factors) -> bool:
    """`_tests` in one call. It is also false if the kernel does not take these factors."""
    (_, rows, columns), (values, *blocks) = A.shape, factors
    if not blocks or rows * columns > _KERNEL_ENTRIES:
        return False
    Uh, Vh = blocks[0].resolve_conj(), blocks[-1].resolve_conj()
    if Uh.shape[1] != Vh.shape[1] or not library.takes_any(A, Uh, Vh):
        return False
    return small_calls.check_factors(A.resolve_conj(), Uh, values, Vh, _tolerance(A, eps(A)))


def _tolerance(A: Tensor, rounding: float) -> float:
    return _TOLERANCE * rounding * (1 + max(A.shape[1:]) ** 0.5)


def _tests(A: Tensor, factors: Factors, rounding: float) -> Tensor:
    """`(batch, ·)` flags, all of which are true for a matrix whose factors are right."""
    values, *blocks = factors
    tolerance = _tolerance(A, rounding)
    # Zero or NaN values leave the divisor harmless, and still fail the tests below.
    unit = torch.maximum(values[:, :1].abs(), values[:, -1:].abs())
    unit = unit.clamp_min_(torch.finfo(values.dtype).tiny)
    values = values / unit
    if not blocks:  # The squares of the values add up to those of the entries.
        rows = torch.linalg.vector_norm(A / unit[..., None], dim=2)
        norm, expected = (x.square().sum(1, keepdim=True) for x in (values, rows))
        return (norm - expected).abs_() <= tolerance * norm
    count, errors, combined = values.shape[1], [], []
    for block in blocks:  # Orthonormal rows give back the weights that combined them.
        weights = _probe(block.shape[1], A.dtype, A.device)
        combined.append(plain_matmul(weights, block))
        errors.append(plain_matmul(combined[-1], block.mH) - weights)
    # The square set of vectors spans its whole space, so it tests all of A.
    is_tall = A.shape[1] > A.shape[2]
    square, other = (combined[-1], blocks[0]) if is_tall else (combined[0], blocks[-1])
    image = plain_matmul(square, A.mH if is_tall else A) / unit[..., None]
    scaled = _probe(count, A.dtype, A.device) * values[:, None]
    errors.append(image - plain_matmul(scaled, other[:, :count]))
    return torch.cat(errors, dim=2)[:, 0].abs() <= tolerance


@functools.lru_cache(maxsize=64)
def _probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The weights of `probe`, as a `(1, 1, length)` unit vector."""
    weights = probe(length, torch.empty(0, dtype=dtype, device=device))
    return (weights / weights.norm()).to(dtype)[None]
