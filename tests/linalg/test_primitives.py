"""The torch forms that only particular sizes or devices reach."""

import pytest
import torch

from testkit.matrices import randn
from testkit.routes import backend
from testkit.structured import structured
from torch_isvd._linalg import jacobi
from torch_isvd._linalg.products import multiply
from torch_isvd._linalg.small import graded_eigh


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("width", [8, 16])
@pytest.mark.parametrize("shape", [(1280, 2048), (1300, 2000)])
def test_products_with_one_large_matrix(shape, width, dtype):
    A = randn(1, *shape, dtype=dtype)
    for matrix in (A, A.mH):
        block = randn(1, width, matrix.shape[1], dtype=dtype)
        with backend("torch"):
            torch.testing.assert_close(multiply(block, matrix), block @ matrix, rtol=0, atol=1e-3)


@pytest.mark.parametrize("choice", ["", "accelerator"])
@pytest.mark.parametrize(("dtype", "last"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_graded_eigh_keeps_values_that_plain_eigh_loses(dtype, last, choice):
    sizes = last ** torch.linspace(0, 1, 40, dtype=torch.float64)
    roots = sizes[:, None] * randn(3, 40, 90)
    with backend(choice):
        squares, _ = graded_eigh((roots @ roots.mT).to(dtype), 40)
    exact = torch.linalg.svdvals(roots) ** 2
    torch.testing.assert_close(squares.double(), exact, rtol=2e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", [2, 3, 4])
def test_jacobi_in_torch(side, dtype):
    roots = torch.cat([structured(side, (300, side, 5), torch.float64), randn(3000, side, 5)])
    roots /= roots.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    G, unit = (roots @ roots.mT).to(dtype), 20 * torch.finfo(dtype).eps
    G[0, 0, 0] = torch.nan
    finite = G.isfinite().all((1, 2))
    for scale in (1e-30, 1e30):
        values, vectors = jacobi.eigh(G * scale, side)
        assert values[~finite].isnan().all()
        values, vectors = values[finite] / scale, vectors[finite]
        exact = torch.linalg.eigvalsh(G[finite].double()).flip(1)
        residuals = (vectors @ G[finite] - values[..., None] * vectors).abs().amax(2)
        assert (residuals.maximum((values - exact).abs()) <= unit * exact[:, :1]).all()
        assert (vectors @ vectors.mT - torch.eye(side)).abs().max() <= unit
