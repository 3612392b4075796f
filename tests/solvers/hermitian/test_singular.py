"""`isvd` of sparse matrices that are exactly Hermitian."""

import pytest
import torch

from testkit.contract import CASES, LOSSES, RANK, check_factors
from testkit.graphs import community_graph, laplacian
from testkit.kinds import as_sparse
from testkit.matrices import exact_svd, gradient, randn
from torch_isvd import ieigh, isvd
from torch_isvd._matrices import sparse, symmetry
from torch_isvd._planning import hermitian
from torch_isvd._solvers.hermitian.lanczos import HermitianLanczos
from torch_isvd._support.devices import is_accelerator

from .reference import both_signs, check_pairs
from .test_accuracy import check_structured

pytestmark = [
    pytest.mark.filterwarnings("error::torch_isvd.ConvergenceWarning"),
    pytest.mark.skipif(is_accelerator(torch.device("cpu")), reason="the route is for CPUs"),
]


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(hermitian, "_LONG_SIDE", 0)
    monkeypatch.setattr(sparse, "_adjoint_panels", None)  # A second copy would raise.
    hermitian.hermitian_attempts.cache_clear()
    yield
    hermitian.hermitian_attempts.cache_clear()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("case", CASES)
def test_hard_matrices(case, dtype):
    A = both_signs(CASES[case].matrix(dtype=dtype))
    check_factors(A, 2 * RANK, *isvd(A.to_sparse(), 2 * RANK))


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc])
def test_a_community_graph(layout, monkeypatch):
    A, widths, product = community_graph(800).to_dense(), set(), HermitianLanczos._product
    monkeypatch.setattr(
        HermitianLanczos, "_product", lambda *x: widths.add(x[1].shape[1]) or product(*x)
    )
    check_factors(A, 32, *isvd(A.to_sparse(layout=layout), 32))
    assert widths == {4}
    check_pairs(A, 32, "largest", ieigh(A.to_sparse(layout=layout), 32))


@pytest.mark.parametrize("components", [2, 3, 4, 5, 9])
def test_ties_wider_than_a_block(components):
    L = laplacian(components, 40).float()
    check_pairs(L, 10, "smallest", ieigh(L.to_sparse(), 10, which="smallest"))
    A = 20 * torch.eye(len(L)) - L
    check_factors(A, 10, *isvd(A.to_sparse(), 10))


def test_a_basis_that_runs_out_of_directions_stays_orthonormal():
    check_structured(243)  # A batch with a matrix of rank 16, which goes on for the others.


def test_the_gradient_is_that_of_a_general_matrix():
    B, loss = randn(80, 80), LOSSES["vectors"]
    found = gradient(lambda A: loss(*isvd(as_sparse(A, torch.sparse_coo), RANK)), B + B.mT)
    expected = gradient(lambda A: loss(*exact_svd(A, RANK)), B + B.mT)
    assert (found - expected).norm() <= 0.01 * expected.norm() < (expected - expected.mT).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_only_exact_symmetry_counts(dtype, monkeypatch):
    monkeypatch.setattr(symmetry, "_RUN_ROWS", 4)
    B = randn(10, 10, dtype=dtype).triu(3)
    A = B + B.mH + torch.eye(10)
    assert symmetry.equals_adjoint(A.to_sparse_csr())
    changes = [((1, 8), -1), ((1, 8), 0), ((8, 1), 1 + 2 * torch.finfo(dtype).eps)]
    for place, factor in changes + [((2, 2), 1j)] * dtype.is_complex:
        changed = A.clone()
        changed[place] *= factor
        assert not symmetry.equals_adjoint(changed.to_sparse_csr())
    assert symmetry.equals_adjoint((B + B.mT).to_sparse_csr()) != dtype.is_complex
