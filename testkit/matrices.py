"""Test matrices with known spectra, and the dense float64 reference."""

import torch


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def power_law(count, exponent=1.0):
    return torch.arange(1, count + 1, dtype=torch.float64) ** -exponent


def with_spectrum(values, *shape, dtype=torch.float64, seed=0):
    """Matrices of `shape` with random singular vectors and these leading values; the rest are 0."""
    *batch, m, n = shape
    values = torch.as_tensor(values, dtype=torch.float64)[: min(m, n)]
    wide = torch.promote_types(dtype, torch.float64)
    U = torch.linalg.qr(randn(*batch, m, len(values), dtype=wide, seed=2 * seed + 1)).Q
    V = torch.linalg.qr(randn(*batch, n, len(values), dtype=wide, seed=2 * seed + 2)).Q
    return ((U * values) @ V.mH).to(dtype)


def decaying(*shape, exponent=1.0, **keywords):
    return with_spectrum(power_law(min(shape[-2:]), exponent), *shape, **keywords)


def widened(A):
    return A.to(torch.promote_types(A.dtype, torch.float64))


def exact_svd(A, rank, **_):
    """`torch.linalg.svd` in double precision, truncated, with our phases; differentiable."""
    U, S, Vh = torch.linalg.svd(widened(A), full_matrices=False)
    U, S, Vh = U[..., :rank], S[..., :rank], Vh[..., :rank, :]
    phase = U.gather(-2, U.abs().argmax(-2, keepdim=True)).sgn()
    return U * phase.conj(), S, Vh * phase.mT


def product(U, S, Vh):
    return (U * S[..., None, :]) @ Vh


def relative_error(value, reference):
    return float((widened(value) - reference).detach().norm() / reference.detach().norm())


def gradient(loss, A):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(loss(A), A)[0]
