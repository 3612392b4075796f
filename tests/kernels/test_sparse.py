"""The sparse kernels against dense products in float64, and the check of the indices."""

from unittest import mock

import pytest
import torch

from torch_isvd import isvd
from torch_isvd._kernels import sparse as kernels
from torch_isvd._matrices.sparse import Sparse

from .helpers import WITH_EACH_INSTRUCTION_SET, assert_near, finite, structured_batches

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")


def assert_both_products(tensor, A, width):
    matrix, X = Sparse(tensor), A.double()
    assert matrix._kernel_held is not None
    for product, factor in ((matrix.left, X), (matrix.right, X.mT)):
        block = torch.randn(len(A), width, factor.shape[1], dtype=A.dtype)
        for W in (block, block[:1], block.mT.contiguous().mT):
            size = W.double().abs() @ factor.abs() + 1e-30
            assert_near(product(W), W.double() @ factor, size, 30)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
class TestProducts:
    pytestmark = WITH_EACH_INSTRUCTION_SET

    def test_structured_batches(self, dtype):
        for random, A in structured_batches(dtype):
            A = A[finite(A)]
            if A.any():
                assert_both_products(A.to_sparse(), A, random.randint(1, 20))

    @pytest.mark.parametrize("width", [1, 2, 3, 8, 16, 37])
    def test_panels_and_long_and_empty_rows(self, dtype, width):
        torch.manual_seed(width)
        A = torch.randn(700, 300, dtype=dtype) * (torch.rand(700, 300) < 0.4)
        A[5], A[:3], A[-9:], A[:, -1] = 1, 0, 0, 0
        with mock.patch.object(kernels, "_PANEL_COLUMNS", 100):
            assert Sparse(A.to_sparse_csr())._kernel_held.transposed().starts.shape[1] == 7
            for tensor in (A.to_sparse_csr(), A.to_sparse_csc(), A.to_sparse_bsc((2, 3))):
                assert_both_products(tensor, A[None], width)


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc], ids=str)
@pytest.mark.parametrize(
    ("starts", "indices", "entries"),
    [
        ([0, 1, 2, 3], [0, 3, 1], 3),
        ([0, 1, 2, 3], [0, -1, 1], 3),
        ([0, 1, 2, 3], [0, 2**32, 1], 3),
        ([0, 2, 1, 3], [0, 1, 2], 3),
        ([0, 1, 2, 4], [0, 1, 2], 3),
        ([-1, 1, 2, 3], [0, 1, 2], 3),
        ([0, 1, 3], [0, 1, 2], 3),
        ([0, 1, 2, 3], [0, 1, 2], 2),
    ],
)
def test_bad_compressed_indices_are_refused(layout, starts, indices, entries):
    parts = torch.tensor(starts), torch.tensor(indices), torch.ones(entries)
    A = torch.sparse_compressed_tensor(*parts, (3, 3), layout=layout, check_invariants=False)
    with pytest.raises(ValueError, match="do not fit its shape"):
        isvd(A, 1)


@pytest.mark.parametrize("indices", [[[0, 3], [0, 0]], [[0, 0], [1, 3]], [[0, 1], [2, -1]]])
def test_bad_coordinates_are_refused(indices):
    A = torch.sparse_coo_tensor(indices, torch.ones(2), (3, 3), check_invariants=False)
    with pytest.raises(ValueError, match="do not fit its shape"):
        isvd(A, 1)
