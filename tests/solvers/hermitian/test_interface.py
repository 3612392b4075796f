"""The arguments of `ieigh`, its derivatives of each kind, and the compilers."""

import io

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from testkit.matrices import randn
from torch_isvd import ConvergenceWarning, Operator, Product, WenYin, ieigh

from .reference import ENDS, KINDS, check_pairs, exact, pair_loss

pytestmark = pytest.mark.filterwarnings("error::torch_isvd.ConvergenceWarning")


def hermitian(*shape, dtype=torch.float64):
    B = randn(*shape, shape[-1], dtype=dtype)
    return B + B.mH


def loss(A):
    values, V = ieigh(A, 2, which="smallest")
    return values.square().sum() + (V[..., 0, :] * V[..., 1, :]).sum()


@pytest.mark.parametrize(
    ("which", "dtype"),
    [("largest", torch.float64), ("smallest", torch.float64), ("magnitude", torch.complex128)],
)
def test_derivatives_of_both_modes_and_orders(which, dtype):
    A = hermitian(2, 6, dtype=dtype).requires_grad_()
    call = lambda A: tuple(ieigh(A, 3, which=which))  # noqa: E731
    assert gradcheck(call, A, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(call, A, check_fwd_over_rev=True, fast_mode=True)


def test_transforms():
    A = hermitian(3, 5)
    (expected,) = torch.autograd.grad(loss(A.requires_grad_()), A)
    A = A.detach()
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(A), expected)
    torch.testing.assert_close(torch.func.grad(lambda A: torch.vmap(loss)(A).sum())(A), expected)
    by_reverse = torch.func.jacrev(torch.func.jacrev(loss))(A[0])
    torch.testing.assert_close(torch.func.hessian(loss)(A[0]), by_reverse)
    torch.testing.assert_close(torch.func.jacfwd(torch.func.jacfwd(loss))(A[0]), by_reverse)


def test_compiled_and_exported():
    class Model(torch.nn.Module):
        def forward(self, A):
            return loss(A)

    A, file = hermitian(2, 8).requires_grad_(), io.BytesIO()
    torch.export.save(torch.export.export(Model(), (A.detach(),)), file)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for call in (compiled, torch.export.load(file).module()):
        torch.testing.assert_close(*(torch.autograd.grad(f(A), A) for f in (call, loss)))
    assert compiled(A * torch.nan).isnan()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("side", [20, 300])
def test_bad_matrices_are_refused(kind, side):
    A = hermitian(side).float()
    with pytest.raises(ValueError, match="must be Hermitian"):
        KINDS[kind](A.tril(), 2)
    A[3, 3] = torch.nan
    with pytest.raises(ValueError, match="non-finite"):
        KINDS[kind](A, 2)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_one_wrong_entry_is_refused_and_rounding_is_not(kind):
    A = hermitian(300).float()
    rounded = A * (1 + 1e-4 * torch.randn(300, 300))
    check_pairs(rounded, 2, "largest", KINDS[kind](rounded, 2))
    A[3, 7] += 5
    with pytest.raises(ValueError, match="must be Hermitian"):
        KINDS[kind](A, 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_operator_with_a_large_diagonal_is_tested_too(dtype):
    diagonal = torch.ones(20_000, 1, dtype=dtype)
    diagonal[0] = 4

    def decompose(below):
        apply = lambda X: diagonal * X + 0.2 * X.roll(1, 0) + below * X.roll(-1, 0)  # noqa: E731
        return ieigh(Operator((20_000, 20_000), apply, apply, dtype=dtype), 1)

    assert decompose(0.2).eigenvalues.item() == pytest.approx(4.027, rel=0.01)
    with pytest.raises(ValueError, match="must be Hermitian"):
        decompose(0.0)


def test_bad_arguments():
    A = hermitian(9)
    with pytest.raises(ValueError, match="which must be"):
        ieigh(A, 2, which="LA")
    with pytest.raises(ValueError, match="square"):
        ieigh(A[:5], 2)
    with pytest.raises(ValueError, match="rank must be"):
        ieigh(A, 10)
    with pytest.raises(ValueError, match="init has"):
        ieigh(A, 2, init=ieigh(A[:5, :5], 2))
    with pytest.raises(MemoryError, match="max_memory"):
        ieigh(A, 2, max_memory=10)


@pytest.mark.parametrize("kind", KINDS)
def test_rank_zero_and_full(kind):
    A = hermitian(2, 5)
    assert KINDS[kind](A, 0).eigenvectors.shape == (2, 5, 0)
    check_pairs(A, 5, "magnitude", KINDS[kind](A, 5, which="magnitude"))


def test_other_kinds_of_input():
    linalg, sparse = (pytest.importorskip(f"scipy.sparse{name}") for name in (".linalg", ""))
    B = randn(60, 4)
    A = B @ B.mT
    one_sided = linalg.LinearOperator(A.shape, matvec=A.numpy().dot, dtype=np.float64)
    for given in (A.numpy(), sparse.csc_array(A.numpy()), one_sided, Product(B, B.mT)):
        check_pairs(A, 6, "largest", ieigh(given, 6))
    check_pairs(A.bfloat16(), 3, "largest", ieigh(A.bfloat16(), 3))


@pytest.mark.parametrize("which", ENDS)
@pytest.mark.parametrize(
    "options",
    [
        {"sketches": 3, "integrator": WenYin()},
        {"power_iters": 1, "sampling": "columns", "seed": None},
        {"max_memory": 250_000},
        {"refine": 25},
    ],
)
def test_options(options, which):
    A = hermitian(120)
    check_pairs(A, 3, which, ieigh(A, 3, which=which, **options))


def test_sketches_alone_find_the_end_that_is_asked_for():
    A = torch.diag(torch.cat([torch.zeros(2), 1 - 0.01 * torch.rand(98)]))
    assert ieigh(A, 2, which="smallest", refine=0).eigenvalues.max() < 0.01


def test_tol_is_met_or_warns():
    A = hermitian(200)
    values, V = ieigh(A.to_sparse(), 3, tol=1e-12)
    assert (A @ V - V * values).norm(dim=0).max() <= 1e-12 * torch.linalg.matrix_norm(A, 2)
    with pytest.warns(ConvergenceWarning, match="tol=1e-12"):
        ieigh(A.to_sparse(), 3, tol=1e-12, refine=3)


def test_a_warm_start_helps_and_hides_nothing():
    A = hermitian(200)
    _, values, V = exact(A, "largest")
    check_pairs(A, 3, "largest", ieigh(A, 3, init=(values[:3], V[:, :3]), refine=1))
    check_pairs(A, 3, "largest", ieigh(A.to_sparse(), 3, init=(values[1:4], V[:, 1:4])))


@pytest.mark.parametrize("kind", KINDS)
def test_a_tie_across_the_cut_has_a_moderate_gradient(kind):
    A = torch.diag(torch.tensor([3.0, 2, 2, 2] + [1.0] * 60)).requires_grad_()
    pair_loss(*KINDS[kind](A, 2)).backward()
    assert A.grad.to_dense().abs().max() < 1e3
