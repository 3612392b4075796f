"""What PyTorch requires of its own `svd_lowrank` and `pca_lowrank`, and our accuracy on top."""

import inspect

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from testkit.contract import CASES, LOSSES, check_factors, check_gradients, check_values
from testkit.matrices import exact_svd, power_law, product, randn, with_spectrum
from torch_isvd.compat import pca_lowrank, svd_lowrank

DTYPES = [torch.float64, torch.complex128]


def with_vh(U, S, V):
    return U, S, V.mH.contiguous().resolve_conj()


def check_reproduces(A, q, U, S, V):
    *batch, m, n = A.shape
    assert (U.shape, S.shape, V.shape) == ((*batch, m, q), (*batch, q), (*batch, n, q))
    torch.testing.assert_close(product(U, S, V.mH), A)
    check_factors(A, q, *with_vh(U, S, V), rtol=1e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("call", [svd_lowrank, pca_lowrank])
def test_factors_are_contiguous_as_those_of_pytorch_are(call, dtype):
    for shape in (9, 7), (2, 7, 9):
        factors = call(randn(*shape, dtype=dtype), 3)
        assert all(factor.is_contiguous() and not factor.is_conj() for factor in factors)


def test_signatures_are_those_of_pytorch():
    for ours in svd_lowrank, pca_lowrank:
        mine, theirs = (
            [(p.name, p.default, p.kind) for p in inspect.signature(call).parameters.values()]
            for call in (ours, getattr(torch, ours.__name__))
        )
        assert mine == theirs


@pytest.mark.parametrize("case", CASES)
def test_contract(case):
    def decompose(A, rank, **_):
        return with_vh(*svd_lowrank(A, rank))

    check_values(case, decompose)
    check_gradients(case, decompose, torch.float32, (12, 10))  # There is no `tol` to pass.


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
@pytest.mark.parametrize(("rank", "m", "n"), [(2, 17, 4), (4, 4, 17), (4, 17, 17), (10, 100, 40)])
def test_a_matrix_of_low_rank_is_reproduced(rank, m, n, batch, dtype):
    A = with_spectrum(power_law(rank), *batch, m, n, dtype=dtype)
    for q in {rank, min(rank + 2, m, n)}:
        check_reproduces(A, q, *svd_lowrank(A, q=q))
        check_reproduces(A, q, *pca_lowrank(A, q=q, center=False))
        U, S, V = pca_lowrank(A, q=q)
        torch.testing.assert_close(product(U, S, V.mH), A - A.mean(-2, keepdim=True))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("density", [0.005, 0.1])
@pytest.mark.parametrize("shape", [(17, 4), (4, 17), (17, 17), (100, 40), (2, 20, 9)])
def test_a_sparse_matrix_is_reproduced(shape, density, dtype):
    A, q = randn(*shape, dtype=dtype) * (torch.rand(shape) < density), min(shape[-2:])
    check_reproduces(A, q, *svd_lowrank(A.to_sparse(), q=q))
    U, S, V = pca_lowrank(A.to_sparse(), q=q)
    torch.testing.assert_close(product(U, S, V.mH), A - A.mean(-2, keepdim=True))


def test_large_matrices():
    A = with_spectrum(power_law(7), 1000, 1000)
    check_reproduces(A, 7, *svd_lowrank(A, 7))
    index = torch.arange(50).expand(2, -1) * 1000
    vast = torch.sparse_coo_tensor(index, power_law(50), (10**5,) * 2, check_invariants=True)
    S = svd_lowrank(vast, 2, M=torch.full((10**5,), 1e-4, dtype=vast.dtype))[1]
    assert S.tolist() == pytest.approx([10, 1], rel=1e-2)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(), (7,), (1, 7), (9, 1), (2, 1, 7), (2, 9, 7)])
def test_m_is_subtracted_and_gets_its_gradient(shape, sparse):
    A = randn(2, 9, 7, dtype=torch.complex128)
    given = (A.to_sparse() if sparse else A.clone()).requires_grad_()
    M = randn(*shape, dtype=A.dtype, seed=1).requires_grad_()
    results = with_vh(*svd_lowrank(given, 7, M=M)), exact_svd(A.requires_grad_() - M, 7)
    torch.testing.assert_close(*results)
    found = torch.autograd.grad(LOSSES["vectors"](*results[0]), (given, M))
    exact = torch.autograd.grad(LOSSES["vectors"](*results[1]), (A, M))
    torch.testing.assert_close((found[0].to_dense(), found[1]), exact)


def test_sparse_m():
    A, M = randn(9, 7).relu(), randn(9, 7, seed=1).relu()
    for given in A, A.to_sparse():
        check_reproduces(A - M, 7, *svd_lowrank(given, 7, M=M.to_sparse()))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("call", [svd_lowrank, pca_lowrank])
def test_derivatives_through_factors(call, dtype):
    def reproduced(B, C):
        return product(*with_vh(*call(B @ C.mT, q=2)))

    inputs = [randn(size, 2, dtype=dtype, seed=size).requires_grad_() for size in (6, 5)]
    assert gradcheck(reproduced, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(reproduced, inputs, fast_mode=True)


@pytest.mark.parametrize("shape", [(20, 30), (4, 30), (0, 5), (5, 0), (0, 8, 9)])
@pytest.mark.parametrize("call", [svd_lowrank, pca_lowrank])
def test_default_shapes_are_those_of_pytorch(call, shape):
    A = torch.randn(shape)
    assert [x.shape for x in call(A)] == [x.shape for x in getattr(torch, call.__name__)(A)]


def test_bad_arguments():
    A = randn(5, 4)
    for arguments in {"q": 5}, {"q": -1}, {"niter": -1}:
        with pytest.raises(ValueError, match=f"^{next(iter(arguments))} must be"):
            pca_lowrank(A, **arguments)
    with pytest.raises(ValueError, match="M must broadcast"):
        svd_lowrank(A, M=torch.ones(5))
