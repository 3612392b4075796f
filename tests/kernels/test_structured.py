"""Each kernel on structured batches, against float64 LAPACK or its torch twin.

KERNEL_SEEDS=5000 gives a long run.
"""

import os
from unittest import mock

import pytest
import torch

from testkit.structured import structured
from torch_isvd._kernels import calls, library, small_calls
from torch_isvd._linalg import phases

from .helpers import WITH_EACH_INSTRUCTION_SET, finite, normalized, structured_batches

pytestmark = [
    *WITH_EACH_INSTRUCTION_SET,
    pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"]),
]
SEEDS = int(os.environ.get("KERNEL_SEEDS", "20"))


def scales(random, A):
    """Powers of two, from those that make every entry subnormal to those near overflow."""
    info = torch.finfo(A.dtype)
    choices = [1, 1, 1, info.tiny / 64, info.tiny, info.tiny**0.5, info.tiny**-0.5]
    choices.append(2**-10 / info.tiny)
    return torch.tensor(random.choices(choices, k=len(A)), dtype=torch.float64)[:, None, None]


def symmetric(random, A):
    A = A.double()
    return normalized(A @ A.mT if random.random() < 0.7 else A + A.mT)


def norms(A):
    return torch.linalg.matrix_norm(A.double(), keepdim=True)


def assert_near(found, exact, size, dtype, errors):
    assert ((found.double() - exact).abs() <= errors * torch.finfo(dtype).eps * size).all()


def test_products(dtype):
    for random, A in structured_batches(dtype, SEEDS):
        A, kept = A.mT if random.random() < 0.5 else A, finite(A)
        shape = (len(A), random.randint(1, 20), A.shape[1])
        block = normalized(structured(random.getrandbits(30), shape, torch.float64, with_nan=False))
        block, one = block.to(dtype), A.new_ones(1, 1, 1)
        X, W = A.double(), block.double()
        first, once = (W @ X).flip(1).to(dtype), W.abs() @ X.abs()
        for found, exact, size in [
            (calls.multiply(block, A), W @ X, once),
            (calls.subtract_product(first, block, A), first - W @ X, once + first.abs()),
            (calls.multiply_twice(block, A, one), W @ X @ X.mT, once @ X.abs().mT),
            (calls.gram(A), X @ X.mT, X.abs() @ X.abs().mT),
        ]:
            assert_near(found[kept], exact[kept], size[kept] + 1e-30, dtype, 50)
            assert torch.equal(finite(found), kept)
        error = calls.multiply_twice(block, A, one, is_split=True) - W @ X @ X.mT
        assert (norms(error) <= calls.SPLIT_ROUNDING * norms(W) * norms(X) ** 2)[kept].all()


def test_orthonormalize(dtype):
    for random, A in structured_batches(dtype, SEEDS):
        scale, kept = scales(random, A), finite(A)
        A = (A * scale).to(dtype)
        basis, factor = calls.orthonormalize(A)
        assert not finite(factor[~kept]).any()
        basis, factor, A = basis[kept].double(), (factor / scale)[kept], (A / scale)[kept]
        assert_near(basis @ basis.mT, torch.eye(A.shape[1]), 1, dtype, 30)
        # Each row is rebuilt to its own size, unless all its entries are subnormal.
        floor = torch.finfo(dtype).tiny / scale[kept] / torch.finfo(dtype).eps + 1e-150
        assert_near(factor @ basis, A, A.norm(dim=2, keepdim=True) + floor, dtype, 30)


@pytest.mark.parametrize("in_steps", [False, True])
def test_eigh(dtype, in_steps):
    failures = matrices = 0
    for random, A in structured_batches(dtype, SEEDS, is_square=True):
        scale, side = scales(random, A), A.shape[1]
        G, count = (symmetric(random, A) * scale).to(dtype), random.randint(1, side)
        if in_steps and side > calls.JACOBI_SIDE:
            reduced = calls.ReducedEigh(G)
            reduced.values(random.randint(1, side))
            values, vectors, succeeded = reduced.pairs(count, 0)
        else:
            values, vectors, succeeded = calls.eigh(G, count)
        kept, solved = finite(G), finite(vectors)
        assert values[~kept].isnan().all()
        assert succeeded == bool(solved.all())
        assert vectors[~solved].isnan().all()
        failures, matrices = failures + int((~solved).sum()), matrices + len(G)
        G, values, floor = G / scale, values[..., None] / scale, torch.finfo(dtype).tiny / scale
        exact = torch.linalg.eigvalsh(G.nan_to_num(0, 0, 0)).flip(1)[..., None]
        size = exact.abs().amax(1, keepdim=True) + floor
        assert_near(values[kept], exact[kept, :count], size[kept], dtype, 50)
        G, values, vectors, size = (x[kept & solved].double() for x in (G, values, vectors, size))
        assert_near(vectors @ vectors.mT, torch.eye(count), 1, dtype, 50)
        assert_near(vectors @ G, values * vectors, size, dtype, 50)
    assert failures <= 0.01 * matrices  # A failure is reported, and costs a call of LAPACK.


def test_the_batched_eigensolver_seldom_needs_the_slower_one(dtype):
    """A matrix on which it fails is solved again, and then has the other kernel's very bits."""
    A = torch.cat([structured(x, (50, 17, 17), torch.float64, with_nan=False) for x in range(40)])
    G = normalized(normalized(A) @ normalized(A).mT).to(dtype)
    with mock.patch.object(calls, "eigh_kernel", return_value=library.Kernel.EIGH):
        slower = calls.eigh(G, 8)[1]
    repeated = (calls.eigh(G, 8)[1] == slower).flatten(1).all(1)
    assert repeated.sum() <= 0.002 * len(G)


def test_solve_shifted(dtype):
    for random, A in structured_batches(dtype, SEEDS):
        scale = scales(random, A).clamp(1e-30, 1e30)
        G, kept = (normalized(A.double() @ A.double().mT) * scale).to(dtype), finite(A)
        block = A.mT[:, :9].nan_to_num(0, 0, 0)
        shifts = (scale[:, 0] * 10 ** (4 * torch.rand(block.shape[:2]) - 2)).to(dtype)
        found, used = calls.solve_shifted(G, block, shifts, shifts / 100, 1.3)
        assert torch.equal(finite(found), kept)
        G, block, found, used, shifts = (x[kept].double() for x in (G, block, found, used, shifts))
        least = torch.linalg.eigvalsh(G)[:, -1:] + shifts / 100
        assert (used >= 0.9999 * least).all()
        assert (used <= torch.maximum(shifts, 1.3001 * least)).all()
        found = found * used[..., None]
        size = found.norm(dim=2, keepdim=True) + 1e-7 * norms(block)
        assert_near(found - found @ G / used[..., None], block, size, dtype, 100)


def test_solve_discarded(dtype):
    """Against the pair of equations that defines x and y, with the σ² that the kernel raises."""
    growth, zero, tie = 1.5, 1e-3, 1e-2
    for random, A in structured_batches(dtype, SEEDS):
        scale, rank = scales(random, A).clamp(1e-30, 1e30), random.randint(1, min(A.shape[1], 9))
        U, S, Vh = torch.linalg.svd(A.double().nan_to_num(0, 0, 0), full_matrices=False)
        Uh, S, Vh = U.mT[:, :rank], S[:, :rank], Vh[:, :rank]
        b, c = (x @ torch.randn(x.shape[2], x.shape[2], dtype=x.dtype) for x in (Uh, Vh))
        inputs = (A * scale, Uh, S * scale[:, 0], Vh, b, c)
        scaled, *triplets, given_b, given_c = (z.to(dtype) for z in inputs)
        scalars = growth, zero, tie, 0.02, 0
        x, y, _ = small_calls.solve_discarded(scaled, triplets, given_b, given_c, scalars)
        kept = finite(A)
        assert finite(torch.cat([x, y], 2))[kept].all()
        first = S[:, :1, None].clamp_min(1e-300)
        D = ((A - Uh.mT * S[:, None] @ Vh) / first).nan_to_num(0, 0, 0)
        top, value = torch.linalg.matrix_norm(D, 2, keepdim=True), S[..., None] / first
        is_zero, is_clear = value < zero / 2, (value > 1.1 * top + 10 * zero)
        is_zero, is_clear = (z[..., 0] & kept[:, None] for z in (is_zero, is_clear))
        assert not torch.cat([x, y], 2)[is_zero].any()
        x, y = x.double(), y.double()
        residual = torch.cat([value * x - y @ D.mT - b, value * y - x @ D - c], 2)
        size = torch.cat([x, y], 2).norm(dim=2, keepdim=True)
        assert_near(residual[is_clear], 0, size[is_clear], dtype, 100)


def test_fix_signs(dtype):
    for random, A in structured_batches(dtype, SEEDS):
        Uh, kept = (A * scales(random, A)).to(dtype), finite(A)
        Vh = torch.randn(*A.shape[:2], 5, dtype=dtype)
        found = calls.fix_signs(Uh.clone(), Vh.clone())
        # The twin multiplies by the sign, so for a zero row of Uh it gives a zero row of Vh.
        expected = phases.fix_phases(Uh, Vh)
        assert torch.equal(found[0][kept], expected[0][kept])
        assert torch.equal(found[1][kept], expected[1].where(Uh.any(2, True), Vh)[kept])
