"""The complex kernels against torch in complex128."""

from unittest import mock

import pytest
import torch

from testkit.matrices import widened
from torch_isvd import isvd
from torch_isvd._kernels import calls, cuts
from torch_isvd._kernels.library import Kernel
from torch_isvd._linalg import phases, products, small

from .helpers import (
    WITH_EACH_INSTRUCTION_SET,
    assert_near,
    assert_products,
    finite,
    normalized,
    structured_batches,
)

pytestmark = [
    *WITH_EACH_INSTRUCTION_SET,
    pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str),
]


def scales(random, A):
    tiny = torch.finfo(A.dtype).tiny
    choices = [1, 1, 1, tiny**0.5, tiny**-0.5, 2**-10 / tiny]
    return torch.tensor(random.choices(choices, k=len(A)), dtype=torch.float64)[:, None, None]


def lazily_conjugated(A):
    """The same values."""
    return A.conj().resolve_conj().conj()


def disguised(random, A):
    """The same values, perhaps stored by columns, perhaps lazily conjugated."""
    A = A.mT.contiguous().mT if random.random() < 0.5 else A
    return lazily_conjugated(A) if random.random() < 0.5 else A


def test_products_of_structured_batches(dtype):
    for random, A in structured_batches(dtype):
        A = A.mT if random.random() < 0.5 else A
        block = torch.randn(
            random.choice([1, len(A)]), random.randint(1, 20), A.shape[1], dtype=dtype
        )
        assert_products(disguised(random, block), disguised(random, A))


@pytest.mark.parametrize(("rows", "columns", "width"), [(261, 301, 5), (97, 1100, 19)])
def test_products_in_each_layout(dtype, rows, columns, width):
    torch.manual_seed(0)
    block = torch.randn(1, width, rows, dtype=dtype)
    by_rows = torch.randn(1, rows, columns + 3, dtype=dtype)[..., 3:]
    by_columns = torch.randn(1, columns, rows + 1, dtype=dtype).mT[:, 1:]
    for A in (by_rows, by_rows.conj(), by_columns, by_columns.conj()):
        assert_products(block, A)


def test_a_matrix_with_gaps_both_ways_goes_to_torch(dtype):
    torch.manual_seed(0)
    block, A = torch.randn(1, 3, 9, dtype=dtype), torch.randn(1, 9, 20, dtype=dtype)[..., ::2]
    assert_near(products.multiply(block, A), widened(block) @ widened(A), 10, 10)


def test_gram_in_blocks(dtype):
    torch.manual_seed(0)
    A = torch.randn(1, 110, 300, dtype=dtype)
    with mock.patch.object(cuts, "gram_cut", return_value=(2, 96)):
        for X in (A, A.conj(), A.mT.contiguous().mT):
            assert_near(calls.gram(X), widened(X) @ widened(X).mH, 300, 10)


def test_orthonormalize(dtype):
    for random, A in structured_batches(dtype):
        scale, kept = scales(random, A), finite(A)
        A = (A * scale).to(dtype)
        basis, factor = calls.orthonormalize(disguised(random, A))
        assert not finite(factor[~kept]).any()
        basis, factor, A = basis[kept], (factor / scale)[kept], (A / scale)[kept]
        assert not factor.triu(1).any()
        assert not factor.diagonal(dim1=1, dim2=2).imag.any()
        assert_near((widened(basis) @ widened(basis).mH).to(dtype), torch.eye(A.shape[1]), 1, 30)
        floor = torch.finfo(dtype).tiny / scale[kept] / torch.finfo(dtype).eps + 1e-150
        assert_near((factor @ widened(basis)).to(dtype), A, A.norm(dim=2, keepdim=True) + floor, 30)


def assert_eigenpairs(G, values, vectors, scale=1):
    dtype, kept, solved = G.dtype, finite(G), finite(vectors)
    assert values[~kept].isnan().all()
    G, values = widened(G) / scale, (values[..., None].double() / scale)
    exact = torch.linalg.eigvalsh(G[kept]).flip(1)[:, : values.shape[1], None]
    size = torch.linalg.matrix_norm(G[kept], 2, keepdim=True) + 1e-15
    assert_near(values[kept].to(dtype), exact, size, 50)
    size, good = size[solved[kept]], kept & solved
    G, values, vectors = G[good], values[good], widened(vectors[good])
    assert_near((vectors @ vectors.mH).to(dtype), torch.eye(vectors.shape[1]), 1, 50)
    assert_near((vectors @ G).to(dtype), values * vectors, size, 50)


@pytest.mark.parametrize("kernel", [Kernel.EIGH, Kernel.BATCH_EIGH], ids=lambda x: x.name)
def test_eigh(dtype, kernel):
    failures = matrices = 0
    for random, A in structured_batches(dtype, is_square=True):
        A, scale, side = widened(A), scales(random, A), A.shape[1]
        G = A @ A.mH if random.random() < 0.7 else A
        G, count = (normalized(G + G.mH) * scale).to(dtype), random.randint(1, side)
        with mock.patch.object(calls, "eigh_kernel", return_value=kernel):
            if side > calls.JACOBI_SIDE and random.random() < 0.5:
                reduced = calls.ReducedEigh(disguised(random, G))
                reduced.values(random.randint(1, side))
                values, vectors, succeeded = reduced.pairs(count, 0)
            else:
                values, vectors, succeeded = calls.eigh(disguised(random, G), count)
        assert succeeded == bool(finite(vectors).all())
        assert_eigenpairs(G, values, vectors, scale)
        failures, matrices = failures + int((~finite(vectors)).sum()), matrices + len(G)
    assert failures <= 0.01 * matrices


def test_a_team_reduces_one_matrix(dtype):
    torch.manual_seed(0)
    A = torch.randn(1, 290, 290, dtype=dtype)
    with mock.patch.object(cuts, "team_size", return_value=3):
        values, vectors, succeeded = calls.eigh(A + A.mH, 20)
    assert succeeded
    assert_eigenpairs(A + A.mH, values, vectors)


def test_solve_shifted(dtype):
    for random, A in structured_batches(dtype):
        G, kept = normalized(widened(A) @ widened(A).mH).to(dtype), finite(A)
        block = torch.randn(len(A), random.randint(1, 20), A.shape[1], dtype=dtype)
        shifts = 10 ** (4 * torch.rand(block.shape[:2], dtype=dtype.to_real()) - 2)
        operands = disguised(random, G), disguised(random, block), shifts, shifts / 100
        found, used = calls.solve_shifted(*operands, 1.3)
        assert torch.equal(finite(found), kept)
        G, block, found, used, shifts = (widened(x[kept]) for x in (G, block, found, used, shifts))
        least = torch.linalg.eigvalsh(G)[:, -1:] + shifts / 100
        assert (used >= 0.9999 * least).all()
        assert (used <= torch.maximum(shifts, 1.3001 * least)).all()
        size = found.norm(dim=2, keepdim=True) * used[..., None]
        assert_near((found * used[..., None] - found @ G).to(dtype), block, size, 100)


def test_phases_follow_the_convention_even_in_ties(dtype):
    for random, A in structured_batches(dtype):
        Uh = A[finite(A)]
        Vh = torch.randn(*Uh.shape[:2], 5, dtype=dtype)
        if len(Uh):
            U, turned = calls.fix_signs(*(disguised(random, x.clone()) for x in (Uh, Vh)))
            pivots = U.gather(1, U.abs().argmax(1, keepdim=True))
            is_normal = pivots.abs() > 2 * torch.finfo(dtype).tiny
            assert torch.equal(pivots[is_normal], pivots.abs()[is_normal].to(dtype))
            size = widened(Uh).abs().mT @ widened(Vh).abs() + 1e-30
            assert_near(U @ turned, widened(Uh).mH @ widened(Vh), size, 30)


def test_phases_are_those_of_torch(dtype):
    torch.manual_seed(0)
    Uh, Vh = torch.randn(3, 7, 75, dtype=dtype), torch.randn(3, 7, 9, dtype=dtype)
    Uh[0, 0, [13, 40, 41]] = torch.tensor([9j, 9, -9], dtype=dtype)
    expected = phases.fix_phases(widened(Uh), widened(Vh))
    for found, exact in zip(calls.fix_signs(Uh.clone(), Vh.clone()), expected, strict=True):
        assert_near(found, exact, exact.abs(), 10)


def test_a_batch_and_its_gradient_need_no_lapack(dtype):
    torch.manual_seed(0)
    A = torch.randn(24, 40, 48, dtype=dtype, requires_grad=True)
    with mock.patch.object(small, "_factored", side_effect=AssertionError):
        U, S, Vh = isvd(A, 4)
        (found,) = torch.autograd.grad((U * S[:, None] @ Vh).abs().sum(), A)
    U, S, Vh = torch.linalg.svd(widened(A), full_matrices=False)
    (exact,) = torch.autograd.grad((U[..., :4] * S[:, None, :4] @ Vh[:, :4]).abs().sum(), A)
    assert (found - exact).norm() < 1e4 * torch.finfo(dtype).eps * exact.norm()
