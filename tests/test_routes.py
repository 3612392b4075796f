"""What is particular to each quick route: where it is taken, and the inputs that could fool it."""

import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_isvd import isvd, isvd_ex
from torch_isvd._matrices import dense, sparse
from torch_isvd._stages.options import Options
from torch_isvd._stages.plan import Access, Route, make_plan

from .contract import CASES, RANK, check_factors
from .matrices import decaying, power_law, randn
from .test_contract import ROUTES

SHAPE, WIDE_RANK = (640, 660), 24  # Lanczos, with blocks narrower than the rank.


@functools.cache
def vectors():
    return torch.linalg.svd(randn(*SHAPE), full_matrices=False)


def with_values(values):
    return ((vectors().U * values) @ vectors().Vh).float()


def plan(shape, rank, access=Access.ENTRIES, **options):
    return make_plan(*sorted(shape), torch.float32, Options(rank, **options), access)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("direct", Route.DIRECT),
        ("tall", Route.FILTER),
        ("lanczos", Route.LANCZOS),
        ("power", Route.POWER),
        ("fixed krylov", Route.KRYLOV),
    ],
)
def test_the_contract_reaches_the_route_it_names(name, route):
    shape, options = ROUTES[name]
    assert plan(shape, RANK, **options).route is route


def test_narrow_blocks_only_where_passes_are_cheap():
    assert plan(SHAPE, WIDE_RANK).block < WIDE_RANK
    assert plan(SHAPE, WIDE_RANK, Access.CHEAP_PASSES).block < WIDE_RANK
    assert plan(SHAPE, WIDE_RANK, Access.DEAR_PASSES).block > WIDE_RANK
    assert plan(SHAPE, WIDE_RANK, oversample=3).block == WIDE_RANK + 3


@given(
    start=st.integers(0, WIDE_RANK),
    count=st.integers(2, 2 * WIDE_RANK),
    spread=st.sampled_from([0, 1e-4, 1e-3, 1e-2, 0.1]),
    drop=st.sampled_from([0.98, 0.7, 1e-2]),
)
def test_clusters_wider_than_the_block(start, count, spread, drop):
    values = power_law(SHAPE[0])
    cluster = values[start] * (1 - spread * torch.linspace(0, 1, count, dtype=values.dtype))
    tail = values[start + count :] * (drop * cluster[-1] / values[start + count])
    values = torch.cat([values[:start], cluster, tail])
    S = isvd(with_values(values), WIDE_RANK).S
    torch.testing.assert_close(S.double(), values[:WIDE_RANK], rtol=5e-3, atol=0)


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo])
def test_a_repeated_block_beside_a_plain_matrix(layout):
    repeated = torch.kron(torch.eye(20), decaying(32, 33).float().contiguous())
    A = torch.stack([decaying(*SHAPE).float(), repeated])
    check_factors(A, WIDE_RANK, *isvd(A if layout == torch.strided else A.to_sparse(), WIDE_RANK))


@pytest.mark.parametrize("last", [1e-1, 1e-3, 2e-4, 1e-5])
def test_steep_spectra_with_narrow_blocks(last):
    A = with_values((last ** (1 / WIDE_RANK)) ** torch.arange(640.0).double())
    check_factors(A, WIDE_RANK, *isvd(A, WIDE_RANK))


@pytest.mark.parametrize("options", [{"oversample": 0}, {"max_memory": 2**21}, {"sketches": 5}])
@pytest.mark.parametrize("rank", [1, 2, WIDE_RANK])
def test_lanczos_with_the_callers_options(rank, options):
    assert plan(SHAPE, rank, Access.CHEAP_PASSES, **options).route is Route.LANCZOS
    A = with_values(power_law(SHAPE[0], 0.5))
    check_factors(A, rank, *isvd(A.to_sparse(), rank, **options))


@pytest.mark.parametrize("change", [0.01, 0.3, 10])
def test_warm_start_on_the_lanczos_route(change):
    A = with_values(power_law(SHAPE[0], 0.5))
    moved = A + change * A.norm() * randn(*SHAPE, dtype=A.dtype, seed=1) / A.numel() ** 0.5
    *factors, info = isvd_ex(moved, WIDE_RANK, init=isvd(A, WIDE_RANK))
    check_factors(moved, WIDE_RANK, *factors)
    assert (info.refinement_steps == 1) == (change == 0.01)


def test_lanczos_on_a_batch_of_every_case_and_a_nan():
    shape, _ = ROUTES["lanczos"]
    A = torch.stack([case.matrix(shape, torch.float32) for case in CASES.values()])
    *factors, info = isvd_ex(torch.cat([A[:1] * torch.nan, A]), RANK)
    assert info.finite.tolist() == info.converged.tolist() == [False] + [True] * len(A)
    check_factors(A, RANK, *(factor[1:] for factor in factors))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_in_strips(transposed, dtype):
    A = randn(1, 1280, 2048, dtype=dtype)
    assert dense._suits_strips(A, 16)
    assert dense._suits_strips(A.mH, 16)
    A = A.mH if transposed else A
    left, right = (randn(1, 16, size, dtype=dtype) for size in A.shape[1:])
    torch.testing.assert_close(dense.Dense(A).left(left), left @ A, rtol=0, atol=1e-3)
    torch.testing.assert_close(dense.Dense(A).right(right), right @ A.mH, rtol=0, atol=1e-3)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_sparse_products_in_panels(layout, monkeypatch):
    monkeypatch.setattr(sparse, "_PANEL_ENTRIES", 100)
    A = randn(2, 90, 81, dtype=torch.complex128) * (randn(90, 81) > 0)
    A[:, 10:60] = 0  # Whole panels are empty.
    matrix = sparse.Sparse(A.to_sparse(layout=layout))
    assert len(matrix._matrix) + len(matrix._adjoint) > 2
    left, right = (randn(2, 3, size, dtype=A.dtype) for size in A.shape[1:])
    torch.testing.assert_close(matrix.left(left), left @ A)
    torch.testing.assert_close(matrix.right(right), right @ A.mH)
