"""What the tests of the kernels share."""

from random import Random

import pytest
import torch

from testkit.matrices import widened
from testkit.structured import structured
from torch_isvd._kernels import calls, library

WITH_EACH_INSTRUCTION_SET = [
    pytest.mark.skipif(library.load() is None, reason="the kernels were not compiled"),
    pytest.mark.usefixtures("instruction_set"),
]


def finite(A):
    return A.isfinite().flatten(1).all(1)


def normalized(A):
    return A / A.abs().nan_to_num(0, 0, 0).amax((1, 2), keepdim=True).clamp_min(1e-300)


def structured_batches(dtype, count=12, *, is_square=False):
    """A generator and a wide batch whose largest entries are 1. A few have long sides."""
    for index in range(count):
        seed = 100 * index + library.lanes(torch.float32) + dtype.itemsize
        random = Random(seed)
        rows, columns = sorted(random.randint(1, random.choice([8, 20, 60])) for _ in "mn")
        batch = random.choice([2, 5, 37])
        # Long enough for the widest vectors, and for stages.
        if index % 20 == 19 or index == count - 1:
            batch, rows, columns = 1, random.randint(192, 200), 210
        shape = (batch, columns if is_square else rows, columns)
        A = structured(seed, shape, torch.promote_types(dtype, torch.float64))
        yield random, normalized(A).to(dtype)


def assert_near(found, exact, size, errors):
    error, unit = (widened(found) - exact).abs(), torch.finfo(found.dtype).eps * size
    assert (error <= errors * unit).all(), (error / unit).nan_to_num(0).max()


def assert_products(block, A):
    """Each product of the kernels against float64, and NaN for just the matrices that hold one."""
    kept, scale = finite(A), torch.full((len(A), 1, 1), 2, dtype=block.dtype.to_real())
    X, W = widened(A), widened(block)
    once, exact = W.abs() @ X.abs(), W @ X @ X.mH / 4
    image = block.new_empty(len(A), block.shape[1] + 1, A.shape[2])[:, 1:]
    cases = [
        (calls.multiply(block, A), W @ X, once),
        (calls.multiply_twice(block, A, scale), exact, once @ X.abs().mT),
        (calls.multiply_twice(block, A, scale, image), exact, once @ X.abs().mT),
        (image, W @ X / 2, once),
        (calls.gram(A), X @ X.mH, X.abs() @ X.abs().mT),
    ]
    if A.dtype == block.dtype:
        first = (W @ X).flip(1).to(A.dtype).conj()
        cases.append((calls.subtract_product(first, block, A), first - W @ X, once + first.abs()))
    for found, expected, size in cases:
        assert found.dtype == block.dtype
        assert_near(found[kept], expected[kept], size[kept] + 1e-30, 50)
        assert torch.equal(finite(found), kept)
    error = calls.multiply_twice(block, A, scale, is_split=True) - exact
    error, W, X = (torch.linalg.matrix_norm(x) for x in (error, W, X))
    assert (error <= calls.SPLIT_ROUNDING * W * X**2 / 4)[kept].all()
