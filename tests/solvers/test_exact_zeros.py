"""Ordinary data with many exact zeros, on which eigensolvers break down."""

import pytest
import torch
from torch.nn.functional import one_hot

from testkit.contract import check_factors
from testkit.matrices import exact_svd, gradient, product
from testkit.routes import backend
from torch_isvd import isvd, low_rank


@pytest.mark.parametrize("rank", [3, 8])
def test_a_batch_of_one_hot_rows(rank):
    A = one_hot(torch.randint(64, (256, 40)), 64).float()
    check_factors(A, rank, *isvd(A, rank))


@pytest.mark.parametrize("choice", ["", "torch"])
def test_a_pruned_weight_at_a_high_rank(choice):
    A = torch.randn(600, 800) * (torch.rand(600, 1) < 0.2)
    with backend(choice):
        check_factors(A, 256, *isvd(A, 256))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.float32])
def test_the_gradient_of_a_matrix_with_scattered_zero_rows_is_finite(dtype):
    with backend("torch"):
        for _ in range(100):
            A = torch.randn(64, 96, dtype=dtype) * (torch.rand(64, 1) < 0.2)
            assert gradient(lambda A: low_rank(A, 2).real.sum(), A).isfinite().all()


@pytest.mark.parametrize("factor", [0.0, torch.nan])
def test_a_float64_batch_with_one_degenerate_matrix_has_a_gradient(factor):
    A = torch.randn(2, 8, 8, dtype=torch.float64)
    A[0] *= factor
    exact = gradient(lambda A: product(*exact_svd(A, 2)).sum(), A[1])
    torch.testing.assert_close(gradient(lambda A: low_rank(A, 2).sum(), A)[1], exact)
