"""Operators as people write them, right and wrong."""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from testkit.contract import check_factors
from testkit.matrices import decaying, randn
from torch_isvd import Operator, isvd, isvd_ex, isvdvals, pca

SIZE = 60
SUMS = torch.ones(SIZE, SIZE).tril().flip(0).double()


def forward(x):
    return np.cumsum(x, axis=-1)[..., ::-1]


def back(y):
    return np.cumsum(y, axis=-1)[..., ::-1]


class Subclass(LinearOperator):
    def _matvec(self, x):
        return forward(x)

    def _rmatvec(self, y):
        return back(y)


FLAT = LinearOperator((SIZE, SIZE), matvec=forward, rmatvec=back, dtype=float)


@pytest.mark.parametrize(
    ("A", "dense"),
    [
        (FLAT, SUMS),
        (Subclass(float, (SIZE, SIZE)), SUMS),
        (Subclass(float, (SIZE, SIZE)).T, SUMS.T),
        (2 * FLAT.H + aslinearoperator(np.eye(SIZE)), 2 * SUMS.T + torch.eye(SIZE)),
    ],
)
def test_code_for_flat_vectors(A, dense):
    check_factors(dense, 3, *isvd(A, 3))


def test_block_products_are_used_where_they_exist():
    def refuse(_):
        raise AssertionError("a single vector was multiplied")

    dense = decaying(40, 50)
    blocks = {"matmat": dense.numpy().__matmul__, "rmatmat": dense.numpy().T.__matmul__}
    A = LinearOperator((40, 50), refuse, refuse, dtype=float, **blocks)
    check_factors(2 * dense, 3, *isvd(A + A, 3))


def test_missing_adjoint():
    with pytest.raises(TypeError, match="needs rmatvec"):
        isvd(LinearOperator((SIZE, SIZE), matvec=forward, dtype=float), 3)


@pytest.mark.parametrize("entry", [isvd, isvd_ex, pca])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda A, Y: A @ Y,
        lambda A, Y: A.mT @ Y,
        lambda A, Y: 1.02 * A.mH @ Y,
        lambda A, Y: (A.mH @ Y).roll(1, -1),
    ],
)
def test_products_that_are_not_adjoint_are_refused(wrong, entry):
    A = randn(50, 50, dtype=torch.complex64)
    with pytest.raises(ValueError, match="not adjoint"):
        entry(Operator(A.shape, A.matmul, lambda Y: wrong(A, Y), dtype=A.dtype), 3)


def test_rounding_is_not_taken_for_a_wrong_adjoint():
    A = decaying(80, 70).bfloat16()
    rough = Operator(A.shape, A.matmul, A.T.matmul, dtype=A.dtype)
    assert isvd_ex(rough, 2).S.tolist() == pytest.approx([1, 0.5], rel=2e-2)
    B, C = randn(80, 3), randn(3, 70)
    nothing = Operator(
        (80, 70),
        lambda X: (B @ C) @ X - B @ (C @ X),
        lambda Y: (B @ C).T @ Y - C.T @ (B.T @ Y),
        dtype=B.dtype,
    )
    assert isvdvals(nothing, 1, refine=2) < 1e-10
