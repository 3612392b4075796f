"""The paper's test matrix `H_d Σ H_{d+1}ᵀ` as an operator, and its printed errors."""

import functools

import torch
from torch import Tensor

from torch_isvd import Operator

RANK, OVERSAMPLE = 10, 12
SKETCHES = (1, 10, 50, 100, 200)

# The means in the paper's error table, by (q, d), for each of SKETCHES.
PRINTED = {
    (0, 9): (1.04e-02, 3.79e-03, 1.74e-03, 1.23e-03, 8.71e-04),
    (0, 11): (1.89e-02, 6.74e-03, 3.25e-03, 2.32e-03, 1.67e-03),
    (0, 13): (3.49e-02, 1.22e-02, 5.83e-03, 4.32e-03, 3.30e-03),
    (0, 15): (6.20e-02, 2.21e-02, 1.06e-02, 7.78e-03, 5.72e-03),
    (0, 17): (1.12e-01, 4.03e-02, 1.95e-02, 1.44e-02, 1.09e-02),
    (0, 19): (1.92e-01, 7.14e-02, 3.52e-02, 2.60e-02, 1.95e-02),
    (1, 9): (1.08e-03, 4.30e-04, 1.95e-04, 1.37e-04, 9.75e-05),
    (1, 11): (1.53e-03, 7.61e-04, 3.68e-04, 2.62e-04, 1.87e-04),
    (1, 13): (1.83e-03, 1.23e-03, 6.89e-04, 5.05e-04, 3.65e-04),
    (1, 15): (2.14e-03, 1.64e-03, 1.17e-03, 9.27e-04, 7.22e-04),
    (1, 17): (2.97e-03, 1.93e-03, 1.78e-03, 1.75e-03, 1.74e-03),
    (1, 19): (4.14e-03, 2.35e-03, 1.89e-03, 1.82e-03, 1.78e-03),
}


def spectrum(m: int) -> Tensor:
    """The paper's singular values. For odd j it prints σ₁ as the base where σ₁₁ is meant."""
    values = 1e-3 * (m - torch.arange(1, m + 1, dtype=torch.float64)) / (m - 11)
    values[0:11:2] = 1e-3 ** (torch.arange(6, dtype=torch.float64) / 5)
    values[1:10:2] = 1.5 * values[2:11:2]
    return values


@functools.cache
def _small_hadamard(size: int, dtype: torch.dtype) -> Tensor:
    if size == 1:
        return torch.ones(1, 1, dtype=dtype)
    half = _small_hadamard(size // 2, torch.float64)
    return torch.kron(torch.tensor([[1, 1], [1, -1]], dtype=torch.float64) / 2**0.5, half).to(dtype)


def transform(X: Tensor) -> Tensor:
    """The orthonormal Hadamard matrix times X, as a Kronecker product of factors up to 16 x 16."""
    shape, done = X.shape, 1
    while done < shape[0]:
        size = min(16, shape[0] // done)
        X = _small_hadamard(size, X.dtype) @ X.reshape(done, size, -1)
        done *= size
    return X.reshape(shape)


def operator(d: int, dtype: torch.dtype = torch.float32) -> Operator:
    """`2^d x 2^(d+1)`. The first half of the rows of `H_{d+1}` is `[H_d, H_d] / √2`."""
    m = 2**d
    values = (spectrum(m)[:, None] / 2**0.5).to(dtype)
    return Operator(
        (m, 2 * m),
        lambda X: transform(values * transform(X[:m] + X[m:])),
        lambda Y: transform(values * transform(Y)).repeat(2, 1),
        dtype=dtype,
    )


def true_vectors(m: int) -> Tensor:
    return transform(torch.eye(m, RANK, dtype=torch.float64))


def error(U: Tensor, S: Tensor, Vh: Tensor) -> float:
    """The paper's `‖A_k - Â_k‖_F`, from the factors alone."""
    m = len(U)
    left = torch.cat([true_vectors(m) * spectrum(m)[:RANK], -U.double() * S], dim=1)
    right = torch.cat([true_vectors(2 * m), Vh.double().T], dim=1)
    return float((torch.linalg.qr(left, "r").R @ torch.linalg.qr(right, "r").R.T).norm())
