"""What is particular to sparse, operator, NumPy and SciPy input."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.autograd import forward_ad

from testkit.contract import LOSSES, check_factors
from testkit.kinds import as_operator
from testkit.matrices import decaying, exact_svd, gradient, power_law, randn
from testkit.memory import peak_bytes
from torch_isvd import Operator, isvd, isvd_ex, isvdvals, low_rank
from torch_isvd._matrices import sparse

LAYOUTS = [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(60, 40), (2, 40, 60)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_sparse_gradient_is_on_the_stored_entries(dtype, shape, layout):
    stored = randn(*shape[-2:], seed=1) > 0.5
    dense = randn(*shape, dtype=dtype) * stored
    A = dense.to_sparse(layout=layout).requires_grad_()
    LOSSES["vectors"](*isvd(A, 3, tol=1e-12)).backward()
    assert A.grad.layout != torch.strided
    exact = gradient(lambda A: LOSSES["vectors"](*exact_svd(A, 3)), dense)
    torch.testing.assert_close(A.grad.to_dense(), exact * stored)


def test_sparse_matrix_too_large_to_densify():
    index = torch.arange(100).expand(2, -1) * 1000
    A = torch.sparse_coo_tensor(index, power_law(100).float(), (10**5,) * 2, check_invariants=True)
    S = isvdvals(A.requires_grad_(), 2)
    S.sum().backward()
    assert S.tolist() == pytest.approx([1, 0.5], rel=1e-3)
    assert A.grad.coalesce().values()[:3].tolist() == pytest.approx([1, 1, 0], abs=1e-2)


def test_duplicates_add_up_and_an_empty_pattern_is_zero():
    A = torch.sparse_coo_tensor([[0, 0], [1, 1]], [1.0, 2.0], (3, 4), check_invariants=True)
    counts = scipy.sparse.coo_matrix(([1, 2], ([0, 0], [1, 1])), shape=(3, 4))
    assert [float(isvdvals(matrix, 1)) for matrix in (A, counts)] == pytest.approx([3, 3])
    assert isvdvals(torch.zeros(30, 40).to_sparse(), 2).tolist() == [0, 0]


def test_numpy_of_any_byte_order_and_strides():
    A = decaying(40, 50)
    for array in (A.numpy().astype(">f8"), A.flip(0).numpy()[::-1], np.broadcast_to(A, A.shape)):
        check_factors(A, 3, *isvd(array, 3))


def test_operator_gradients_reach_the_tensors_it_uses():
    left, right = randn(2, 50, 50).requires_grad_(), randn(2, 50, 60, seed=1).requires_grad_()
    A = Operator(
        (2, 50, 60),
        lambda X: left @ (right @ X),
        lambda Y: right.mT @ (left.mT @ Y),
        dtype=left.dtype,
    )
    results = isvd(A, 3, tol=1e-12), exact_svd(left @ right, 3)
    torch.testing.assert_close(
        *(torch.autograd.grad(LOSSES["vectors"](*r), (left, right)) for r in results)
    )


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda Y: Y[1:], ValueError, "rmatmul returned shape"),
        (lambda Y: Y.float(), TypeError, "rmatmul returned dtype torch.float32"),
        (lambda Y: Y.numpy(), TypeError, "rmatmul returned ndarray"),
        (lambda Y: Y / 0, ValueError, "rmatmul returned non-finite"),
    ],
)
def test_misbehaving_operator(spoil, error, message):
    A = decaying(40, 50)
    with pytest.raises(error, match=message):
        isvd(Operator(A.shape, A.matmul, lambda Y: spoil(A.T @ Y), dtype=A.dtype), 3)


@pytest.mark.parametrize("convert", [as_operator, torch.Tensor.to_sparse])
def test_limits_raise_and_nan_is_reported(convert):
    A = decaying(2, 40, 50).requires_grad_()
    with pytest.raises(TypeError, match="refuses sparse and operator"):
        low_rank(convert(A), 3)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(isvdvals(convert(A), 3).sum(), A, create_graph=True)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError):
        isvd(convert(forward_ad.make_dual(A.detach(), A.detach())), 3)
    A.data[1, 0, 0] = torch.nan
    assert isvd_ex(convert(A), 3).info.finite.tolist() == [True, False]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sparse_products_in_panels(layout, monkeypatch):
    monkeypatch.setattr(sparse, "_PANEL_ENTRIES", 100)
    A = randn(2, 90, 81, dtype=torch.complex128) * (randn(90, 81) > 0)
    A[:, 10:60] = 0  # Whole panels are empty.
    matrix = sparse.Sparse(A.to_sparse(layout=layout))
    assert len(matrix._panels(is_held=False)) > 1
    left, right = (randn(2, 3, size, dtype=A.dtype) for size in A.shape[1:])
    torch.testing.assert_close(matrix.left(left), left @ A)
    torch.testing.assert_close(matrix.right(right), right @ A.mH)


@pytest.mark.parametrize("options", [{"sketches": 60, "refine": 0}, {}, {"tol": 1e-5}])
@pytest.mark.parametrize("limit", [6_000_000, 20_000_000])
def test_memory_limit_holds(limit, options):
    scale = power_law(4000)[:, None].float()
    A = Operator((4000, 4000), scale.mul, scale.mul, dtype=scale.dtype)
    assert peak_bytes(lambda: isvd(A, 4, max_memory=limit, **options)) <= limit
