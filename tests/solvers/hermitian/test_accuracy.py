"""The promise of `ieigh` on hard matrices, for each kind of input."""

from random import Random

import pytest
import torch

from testkit.contract import CASES, RANK
from testkit.graphs import community_graph, laplacian
from testkit.matrices import randn
from testkit.structured import structured
from torch_isvd import ConvergenceWarning, Operator, ieigh
from torch_isvd._solvers.hermitian import solvers
from torch_isvd._support.devices import is_accelerator

from .reference import ENDS, KINDS, both_signs, check_gradient, check_pairs

pytestmark = pytest.mark.filterwarnings("error::torch_isvd.ConvergenceWarning")
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("case", CASES)
def test_hard_matrices(case, kind):
    random = Random(case + kind)
    A = both_signs(CASES[case].matrix(dtype=random.choice(DTYPES)))
    check_gradient(KINDS[kind], A, RANK, random.choice(ENDS))


def check_structured(seed):
    random = Random(seed)
    side, kind = random.choice([2, 7, 33, 60, 150]), random.choice(list(KINDS))
    B = structured(seed, (random.choice([1, 3]), side, side), random.choice(DTYPES), with_nan=False)
    A = B / 2 + B.mH / 2 if random.random() < 0.5 else B.tril(-1) + B.tril(-1).mH
    rank, which = random.randint(1, min(side, 20)), random.choice(ENDS)
    check_pairs(A, rank, which, KINDS[kind](A, rank, which=which))
    check_gradient(KINDS[kind], A, rank, which)


@pytest.mark.parametrize("seed", range(40))
def test_structured_matrices(seed):
    check_structured(seed)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("components", "rank"), [(3, 6), (13, 16), (13, 13), (30, 10), (100, 5)])
def test_every_component_of_a_graph_gives_a_zero(components, rank, dtype):
    L = laplacian(components, max(400 // components, 8)).to(dtype)
    check_pairs(L, rank, "smallest", ieigh(L.to_sparse_csr(), rank, which="smallest"))


def test_a_tie_past_the_cut_takes_few_products():
    L, calls = laplacian(30, 13), []
    operator = Operator(L.shape, lambda X: calls.append(X) or L @ X, L.matmul, dtype=L.dtype)
    check_pairs(L, 10, "smallest", ieigh(operator, 10, which="smallest"))
    assert len(calls) < 300  # The first forecast is for thousands.


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("which", ENDS)
def test_an_indefinite_matrix(which, kind):
    B = randn(200, 200).float()
    check_gradient(KINDS[kind], B + B.mT, 6, which)


@pytest.mark.parametrize("rank", [20, 32])
def test_a_community_graph(rank):
    A = community_graph(800)
    check_pairs(A.to_dense(), rank, "largest", ieigh(A, rank))


@pytest.mark.skipif(is_accelerator(torch.device("cpu")), reason="there, eigh is cheaper")
def test_a_large_dense_matrix_needs_no_full_decomposition(monkeypatch):
    B = randn(1000, 200).float() / torch.arange(1, 201) ** 0.5
    monkeypatch.setattr(solvers, "eigh", None)
    check_gradient(ieigh, B @ B.mT, 8, "largest")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values, block: (values, block * 0),
        lambda values, block: (values * torch.nan, block),
        lambda values, block: (values, block.flip(1)),
    ],
)
def test_a_faulty_eigensolver_is_caught(spoil, monkeypatch):
    B, eigh, last_resort = randn(2, 30, 30).float(), solvers.eigh, solvers.torch_eigh
    A = B + B.mT
    monkeypatch.setattr(solvers, "eigh", lambda *given: spoil(*eigh(*given)))
    check_pairs(A, 4, "largest", ieigh(A, 4))
    monkeypatch.setattr(solvers, "torch_eigh", lambda *given: spoil(*last_resort(*given)))
    with pytest.warns(ConvergenceWarning):
        ieigh(A, 4)
