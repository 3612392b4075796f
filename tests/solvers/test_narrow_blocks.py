"""The inputs that could fool Lanczos with blocks narrower than the rank."""

import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from testkit.contract import CASES, RANK, check_factors
from testkit.kinds import as_operator
from testkit.matrices import decaying, power_law, randn
from testkit.routes import route
from torch_isvd import isvd, isvd_ex

SHAPE, WIDE_RANK = (340, 360), 24  # The blocks are narrower than the rank.


@functools.cache
def vectors():
    return torch.linalg.svd(randn(*SHAPE), full_matrices=False)


def with_values(values):
    return ((vectors().U * values) @ vectors().Vh).float()


@pytest.fixture(autouse=True)
def _narrow_blocks():
    with route("narrow"):
        yield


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
    repeated = torch.kron(torch.eye(20), decaying(17, 18).float().contiguous())
    A = torch.stack([decaying(*SHAPE).float(), repeated])
    check_factors(A, WIDE_RANK, *isvd(A if layout == torch.strided else A.to_sparse(), WIDE_RANK))


@pytest.mark.parametrize("last", [1e-1, 1e-3, 2e-4, 1e-5])
def test_steep_spectra_with_narrow_blocks(last):
    A = with_values((last ** (1 / WIDE_RANK)) ** torch.arange(340.0).double())
    check_factors(A, WIDE_RANK, *isvd(A, WIDE_RANK))


@pytest.mark.parametrize("options", [{"oversample": 0}, {"max_memory": 2**21}, {"sketches": 5}])
@pytest.mark.parametrize("rank", [1, 2, WIDE_RANK])
def test_lanczos_with_the_callers_options(rank, options):
    A = with_values(power_law(SHAPE[0], 0.5))
    check_factors(A, rank, *isvd(A.to_sparse(), rank, **options))


@pytest.mark.parametrize("change", [0.01, 0.3, 10])
def test_warm_start_on_the_lanczos_route(change):
    A = with_values(power_law(SHAPE[0], 0.5))
    moved = A + change * A.norm() * randn(*SHAPE, dtype=A.dtype, seed=1) / A.numel() ** 0.5
    *factors, info = isvd_ex(as_operator(moved), WIDE_RANK, init=isvd(A, WIDE_RANK))
    check_factors(moved, WIDE_RANK, *factors)
    cold = isvd_ex(as_operator(moved), WIDE_RANK).info
    assert (info.refinement_steps < cold.refinement_steps) == (change == 0.01)


def test_lanczos_on_a_batch_of_every_case_and_a_nan():
    shape = (120, 110)
    A = torch.stack([case.matrix(shape, torch.float32) for case in CASES.values()])
    *factors, info = isvd_ex(torch.cat([A[:1] * torch.nan, A]), RANK)
    assert info.finite.tolist() == info.converged.tolist() == [False] + [True] * len(A)
    check_factors(A, RANK, *(factor[1:] for factor in factors))


def test_a_block_that_was_narrowed_to_fit_the_side_goes_on_after_a_restart():
    A = randn(190, 300, dtype=torch.float32)
    check_factors(A, 10, *isvd(A, 10, refine=14), rtol=1e-4)
