"""What every kind of input, integrator and route must deliver, on easy and hard matrices.

Each check takes `decompose(A, rank, **options)`, which turns a dense tensor into its own kind of
input and returns dense `U, S, Vh` that are differentiable with respect to that tensor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from .matrices import (
    decaying,
    exact_svd,
    gradient,
    power_law,
    product,
    randn,
    widened,
    with_spectrum,
)

LEAST_GAP = 3e-4  # Vectors and gradients are promised wherever the values differ by this share.
RANK = 5
SHAPE = (70, 90)  # Large enough that the sketches run.


def _weighted(tensor, seed):
    weights = randn(*tensor.shape, dtype=widened(tensor).dtype, seed=100 + seed)
    return (widened(tensor) * weights).real.sum()


LOSSES = {
    "vectors": lambda U, S, Vh: _weighted(U, 0) + _weighted(Vh, 1),
    "values": lambda U, S, Vh: _weighted(S, 2),
    "product": lambda U, S, Vh: _weighted(product(U, S, Vh), 3),
    "symmetric": lambda U, S, Vh: S.sum(),
    "subspace": lambda U, S, Vh: _weighted(U @ U.mH, 4) + _weighted(Vh.mH @ Vh, 5),
}
ALL, WITH_TIES = tuple(LOSSES), ("symmetric", "subspace")


@dataclass(frozen=True)
class Case:
    """`build(m, n)` gives a float64 matrix. `exact` names the losses that have a derivative."""

    build: Callable
    exact: tuple = ()

    def matrix(self, shape=SHAPE, dtype=torch.float64):
        A = self.build(*shape)
        if dtype.is_complex:  # Unitary scalings keep the spectrum and the pattern of zeros.
            rows, columns = randn(shape[0], 1, seed=7), randn(shape[1], seed=8)
            A = A * torch.exp(1j * (rows + columns))
        return A.to(dtype)


def _leading(values, tail):
    return lambda m, n: with_spectrum(
        torch.cat([torch.as_tensor(values, dtype=torch.float64), tail * power_law(m + n)]), m, n
    )


def _one_entry(m, n):
    A = torch.zeros(m, n, dtype=torch.float64)
    A[m // 2, n // 3] = -3
    return A


def _dead(m, n):
    A = decaying(m, n)
    A[::3], A[:, 1::4] = 0, 0
    return A


def _repeated(m, n):
    return decaying(m, n)[torch.arange(m) // 2][:, torch.arange(n) // 2]


CASES = {
    "decaying": Case(decaying, ALL),
    "slowly decaying": Case(lambda m, n: decaying(m, n, exponent=0.2), ALL),
    "noise": Case(randn, ALL),
    "zero": Case(lambda m, n: torch.zeros(m, n, dtype=torch.float64)),
    "ones": Case(lambda m, n: torch.ones(m, n, dtype=torch.float64)),
    "identity": Case(lambda m, n: torch.eye(m, n, dtype=torch.float64)),
    "one entry": Case(_one_entry),
    "dead rows and columns": Case(_dead, ALL),
    "repeated rows and columns": Case(_repeated, ("values", "product", *WITH_TIES)),
    "rank below": Case(_leading([3, 1], 0)),
    "rank exact": Case(_leading([5, 4, 3, 2, 1], 0), ALL),
    "kept ties": Case(_leading([3, 2, 2, 2, 1], 0.5), WITH_TIES),
    "all kept tied": Case(_leading([1] * 5, 0.5), WITH_TIES),
    "tie across the cut": Case(_leading([4, 3, 2, 1, 1, 1, 1], 0.5)),
    "huge": Case(lambda m, n: 1e28 * decaying(m, n), ALL),
    "tiny": Case(lambda m, n: 1e-28 * decaying(m, n), ALL),
    "steep": Case(_leading(torch.logspace(0, -5, 5), 3e-6), ("values", "symmetric")),
    "spike over a faint tail": Case(_leading([1], 4e-5), ("symmetric",)),
}


def check_factors(A, rank, U, S, Vh, *, rtol=1e-2):
    """Shapes, conventions, orthonormality, values, and a near-best approximation."""
    *batch, m, n = A.shape
    dtype = torch.promote_types(A.dtype, torch.float32)
    assert (U.shape, S.shape, Vh.shape) == ((*batch, m, rank), (*batch, rank), (*batch, rank, n))
    assert (U.dtype, S.dtype, Vh.dtype) == (dtype, dtype.to_real(), dtype)
    assert all(factor.is_contiguous() for factor in (U, S, Vh))
    eps = torch.finfo(dtype).eps
    A, U, S, Vh = (widened(tensor.detach()) for tensor in (A, U, S, Vh))
    for block in (U.mH, Vh):
        assert (block @ block.mH - torch.eye(rank)).abs().max() <= 50 * eps
    pivots = U.gather(-2, U.abs().argmax(-2, keepdim=True))
    assert (pivots == pivots.abs()).all()
    assert (S.diff() <= 0).all()
    assert (S >= 0).all()
    values = torch.linalg.svdvals(A)
    # Our rounding error, and the reference's own.
    rounding = (10 * eps + max(m, n) * torch.finfo(torch.float64).eps) * values[..., :1]
    assert ((S - values[..., :rank]).abs() <= rtol * values[..., :rank] + rounding).all()
    best = values[..., rank:].norm(dim=-1)
    error = torch.linalg.matrix_norm(A - product(U, S, Vh))
    assert (error <= (1 + rtol / 10) * best + 10 * rounding[..., 0]).all()


def check_values(case, decompose, dtype=torch.float32, shape=SHAPE, **options):
    A = CASES[case].matrix(shape, dtype)
    check_factors(A, RANK, *decompose(A, RANK, **options))


def check_derivative(loss, reference, A, found, rtol):
    """`found` against central differences of the float64 `reference`, in random directions."""
    A, found = widened(A.detach()), widened(found)
    step = 1e-5 * float(torch.linalg.svdvals(A)[RANK - 1]) / max(A.shape) ** 0.5
    for seed in (1, 2):
        direction = randn(*A.shape, dtype=A.dtype, seed=200 + seed)
        slope = (reference(A + step * direction) - reference(A - step * direction)) / (2 * step)
        error = abs((found.conj() * direction).real.sum() - slope)
        assert error <= rtol * found.norm(), f"{loss}: off by {error / found.norm():.1e}"


def _attainable(A, tol):
    """The gradient's accuracy: that of the differences, or the residual over a tiny gap."""
    if tol < 1e-10:
        return 1e-4
    values = torch.linalg.svdvals(widened(A))
    faint = values[RANK - 1] < 1e-4 * values[0]
    return tol * float(values[0] / values[RANK - 1]) if faint else 1e-2


def check_gradients(case, decompose, dtype=torch.float64, shape=SHAPE, **options):
    """Every loss has a finite, bounded gradient; the exact one where a derivative exists."""
    A = CASES[case].matrix(shape, dtype)
    double = torch.finfo(dtype).eps < 1e-10
    options = {"tol": 1e-12 if double else 3e-6, **options}
    for name, loss in LOSSES.items():
        found = gradient(lambda A, loss=loss: loss(*decompose(A, RANK, **options)), A)
        assert found.isfinite().all(), name
        if name in CASES[case].exact:
            reference = lambda A, loss=loss: loss(*exact_svd(A, RANK))  # noqa: E731
            check_derivative(name, reference, A, found, _attainable(A, options["tol"]))
        elif case in ("identity", "tie across the cut", "zero", "ones", "one entry"):
            assert found.abs().max() < 1e3, name
