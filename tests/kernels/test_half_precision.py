"""The kernels that widen 16-bit entries as they read them, against torch in float64."""

from unittest import mock

import pytest
import torch

from testkit.matrices import randn
from testkit.routes import threads
from torch_isvd._kernels import calls, cuts, launching
from torch_isvd._matrices import dense

from .helpers import WITH_EACH_INSTRUCTION_SET, assert_near, assert_products, structured_batches

pytestmark = [
    *WITH_EACH_INSTRUCTION_SET,
    pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str),
]


def test_every_number_is_widened_exactly(dtype):
    A = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)[None, None]
    found = calls.multiply(torch.ones(1, 1, 1), A)
    torch.testing.assert_close(found, A.float(), rtol=0, atol=0, equal_nan=True)


def test_products_of_structured_batches(dtype):
    for random, A in structured_batches(dtype):
        A = A.mT if random.random() < 0.5 else A
        assert_products(torch.randn(len(A), random.randint(1, 20), A.shape[1]), A)


@pytest.mark.parametrize(("rows", "columns", "width"), [(261, 301, 7), (97, 1100, 37)])
def test_products_in_each_layout(dtype, rows, columns, width):
    torch.manual_seed(0)
    block, A = torch.randn(1, width, rows), torch.randn(1, rows + 1, columns + 3).to(dtype)
    for whole in (A, A.mT.contiguous().mT):
        assert_products(block, whole[:, 1:, 3:])
        with mock.patch.object(cuts, "gram_cut", return_value=(2, 48)):
            assert_products(block, whole[:, 1:, 3:].clone())


def test_only_the_check_converts_panels_and_it_uses_no_kernel(dtype):
    torch.manual_seed(0)
    tensor, block = torch.randn(1, 60, 60).to(dtype), torch.randn(1, 5, 60)
    X, W = tensor.double(), block.double()
    with mock.patch.object(dense, "_CPU_COPIES", (1000, 1000)):
        A = dense.Dense(tensor)
        with mock.patch.object(dense.Dense, "_panel", side_effect=AssertionError):
            assert_near(A.left(block), W @ X, 60, 10)
            assert_near(A.right(block), W @ X.mT, 60, 10)
            assert_near(A.squared(block, torch.ones(1, 1, 1)), W @ X @ X.mT, 600, 10)
            assert_near(A.gram(), X @ X.mT, 60, 10)
        with mock.patch.object(launching, "start", side_effect=AssertionError):
            assert_near(A.plain_left(block), W @ X, 60, 10)
            assert_near(A.plain_right(block), W @ X.mT, 60, 10)
        wide = torch.randn(1, 300, 60)  # Too wide for the kernel.
        assert_near(A.squared(wide, torch.ones(1, 1, 1)), wide.double() @ X @ X.mT, 600, 10)


def test_a_panel_of_one_column_reads_no_stale_memory(dtype):
    """A product with NaN first leaves that in the workspace, which the next one is given again."""
    A, block, scale = randn(1, 200, 193).to(dtype), randn(1, 8, 200).float(), torch.ones(1, 1, 1)
    with threads(1):
        for rows in range(200, 260):
            calls.multiply_twice(
                torch.full((1, 8, rows), torch.nan), torch.ones(1, rows, 300), scale
            )
            calls.multiply(torch.full((1, 64, 3 * rows), torch.nan), torch.ones(1, 3 * rows, 9))
            assert calls.multiply_twice(block, A, scale).isfinite().all()
