"""Factorizations of the small matrices, safe to call on a batch with NaN in it.

LAPACK raises on NaN for the whole batch. Here a non-finite matrix is factored as zero; its NaN
reaches the result through the next product with the input.
"""

import torch
from torch import Tensor

from .blocks import eps, gram, magnitude
from .precision import doubled_dtype

_MAX_EIGH_BATCH = 16384  # cuSOLVER's batched eigh fails above about 32,000 matrices.


def _cleaned(matrix: Tensor) -> Tensor:
    return torch.nan_to_num(matrix.resolve_conj(), nan=0.0, posinf=0.0, neginf=0.0)


def _normalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Entries of size 1 at most and none near underflow, on which `eigh` can fail to converge."""
    matrix = _cleaned(matrix)
    size = magnitude(matrix, (-2, -1))
    matrix = matrix / size
    return matrix.masked_fill_(matrix.abs() < eps(matrix) ** 2, 0), size[:, 0]


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Descending eigenvalues of Hermitian `(b, w, w)` matrices, and a block of eigenvectors."""
    matrix, size = _normalised(matrix)
    parts = [torch.linalg.eigh(part) for part in matrix.split(_MAX_EIGH_BATCH)]
    values, vectors = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return values.flip(-1) * size, vectors.mH.flip(-2)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`Uh, S, Vh`: both sets of vectors as blocks."""
    U, S, Vh = torch.linalg.svd(_cleaned(matrix), full_matrices=False)
    return U.mH, S, Vh


def singular_values(matrix: Tensor) -> Tensor:
    """Descending singular values of matrices that are at least as tall as wide."""
    wide = doubled_dtype(matrix.dtype, matrix.device)
    if wide is None:
        return torch.linalg.svdvals(_cleaned(matrix))
    squared, size = _normalised(gram(matrix.to(wide).mH))
    parts = [torch.linalg.eigvalsh(part) for part in squared.split(_MAX_EIGH_BATCH)]
    squares = torch.cat(parts).flip(-1) * size
    return squares.clamp_min(0).sqrt().to(matrix.real.dtype)


def leading_left(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` leading singular values and the block of their left vectors.

    A Gram matrix in doubled precision loses nothing, and `eigh` is quicker than `svd`.
    """
    wide = doubled_dtype(matrix.dtype, matrix.device)
    if wide is None:
        vectors, values, _ = svd(matrix)
    else:
        squares, vectors = eigh(gram(matrix.to(wide)))
        values = squares.clamp_min(0).sqrt()
    return values[:, :count].to(matrix.real.dtype), vectors[:, :count].to(matrix.dtype)
