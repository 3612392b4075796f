"""`Product` against the SVD of the product that it does not form."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from testkit.contract import CASES, LOSSES, check_factors, check_gradients, check_values
from testkit.kinds import through
from testkit.matrices import exact_svd, product, randn
from torch_isvd import Product, isvd, isvd_ex, isvdvals, low_rank, pca, truncate, uncertainty


def as_product(A):
    """Wide orthonormal rows on the right, so that both factors have a null space."""
    Q = torch.linalg.qr(randn(A.shape[-1] + 3, A.shape[-1], seed=3)).Q.to(A.dtype)
    return Product(A @ Q.mH, Q)


def factors(m=9, r=3, n=7, dtype=torch.float64):
    B, C = randn(m, r, dtype=dtype), randn(r, n, dtype=dtype, seed=1)
    return B.requires_grad_(), C.requires_grad_()


@pytest.mark.parametrize("case", CASES)
def test_contract(case):
    check_values(case, through(as_product), shape=(20, 14))
    check_gradients(case, through(as_product), shape=(20, 14))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128, torch.bfloat16])
@pytest.mark.parametrize(("inner", "rank"), [(40, 6), (4, 6), (0, 2), (70, 50)])
def test_values_are_exact_and_batches_broadcast(inner, rank, dtype):
    B, C = randn(2, 1, 60, inner, dtype=dtype), randn(3, inner, 50, dtype=dtype, seed=1)
    wide = torch.promote_types(dtype, torch.float64)
    check_factors(
        (B.to(wide) @ C.to(wide)).to(torch.promote_types(dtype, torch.float32)),
        rank,
        *isvd(Product(B, C), rank),
        rtol=1e-5,
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("entry", [isvd, low_rank])
def test_two_derivatives_in_both_modes(entry, dtype):
    call, inputs = lambda B, C: entry(Product(B, C), 2), factors(dtype=dtype)
    assert gradcheck(call, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_reach_dead_and_repeated_columns(dtype):
    B, C = factors(30, 6, 20, dtype)
    B.data[:, 2], C.data[4] = 0, C.data[3]
    results = isvd(Product(B, C), 3), exact_svd(B @ C, 3)
    torch.testing.assert_close(
        *(torch.autograd.grad(LOSSES["vectors"](*result), (B, C)) for result in results)
    )


def test_new_adapter_has_finite_gradients():
    B, C = factors()
    B.data.zero_()
    LOSSES["product"](*isvd(Product(B, C), 2)).backward()
    assert B.grad.isfinite().all()
    assert C.grad.isfinite().all()


def test_product_too_large_to_form():
    B, C = torch.zeros(200_000, 3), torch.zeros(3, 200_000)
    B[:3], C[:, -3:] = torch.diag(torch.tensor([1.0, 3, 2])), torch.eye(3)
    assert truncate(Product(B, C), energy=0.9).S.tolist() == pytest.approx([3, 2])


def test_other_entry_points():
    B, C = (factor.detach() for factor in factors(40, 5, 30))
    A, dense = Product(B.numpy(), C), B @ C
    torch.testing.assert_close(low_rank(A, 2), product(*exact_svd(dense, 2)))
    torch.testing.assert_close(pca(A, 2).S, torch.linalg.svdvals(dense - dense.mean(0))[:2])
    torch.testing.assert_close(pca(A, 2).mean, dense.mean(0))
    torch.testing.assert_close(uncertainty(A, 2).S, torch.linalg.svdvals(dense)[:2])
    B[0, 0] = torch.nan
    assert not isvd_ex(A, 2).info.finite
    with pytest.raises(ValueError, match="non-finite"):
        isvd(A, 2)


def test_compiled_mapped_and_under_autocast():
    B, C = factors(dtype=torch.float32)
    exact = torch.linalg.svdvals(B @ C)[:2]

    def values(B):
        return isvdvals(Product(B, C), 2)

    with torch.autocast("cpu"):
        torch.testing.assert_close(values(B), exact)
    torch.testing.assert_close(torch.vmap(values)(torch.stack([B, 2 * B]))[1], 2 * exact)
    found = torch.compile(values, fullgraph=True, backend="aot_eager")(B)
    torch.testing.assert_close(*(torch.autograd.grad(S.sum(), (B, C)) for S in (found, exact)))


@pytest.mark.parametrize(
    ("B", "C", "error", "message"),
    [
        (torch.ones(4, 2), torch.ones(3, 4), ValueError, r"\(4, 2\) and \(3, 4\)"),
        (torch.ones(2, 4, 2), torch.ones(3, 2, 4), ValueError, "broadcast"),
        (torch.ones(4), torch.ones(4, 4), ValueError, "shapes"),
        (torch.ones(4, 2).to_sparse(), torch.ones(2, 4), TypeError, "B must be a dense"),
        (torch.ones(4, 2), torch.ones(2, 4, device="meta"), ValueError, "one device"),
    ],
)
def test_bad_factors(B, C, error, message):
    with pytest.raises(error, match=message):
        Product(B, C)


def test_compiles_with_batches_that_broadcast():
    B, C = randn(3, 9, 4), randn(4, 7, seed=1)
    values = torch.compile(lambda B, C: isvdvals(Product(B, C), 2), fullgraph=True, backend="eager")
    torch.testing.assert_close(values(B, C), torch.linalg.svdvals(B @ C)[:, :2])
