"""`truncate` against ranks counted from the whole spectrum."""

from unittest import mock

import pytest
import torch

from testkit.contract import CASES, LOSSES, RANK, check_factors
from testkit.kinds import as_operator
from testkit.matrices import (
    decaying,
    exact_svd,
    gradient,
    power_law,
    product,
    randn,
    widened,
    with_spectrum,
)
from testkit.routes import ROUTES, backend, route
from torch_isvd import Product, isvd, truncate
from torch_isvd._matrices.sparse import Sparse
from torch_isvd._solvers import batches
from torch_isvd._spectral import search

SPECTRA = {
    "power law": power_law(260),
    "geometric": 0.9 ** torch.arange(260.0),
    "cliff": torch.cat([torch.linspace(1, 0.6, 20), 1e-3 * torch.linspace(1, 0.1, 240)]),
    "flat": torch.linspace(1, 0.01, 260),
}
CRITERIA = [{"energy": 0.5}, {"energy": 0.97}, {"rtol": 0.105}, {"atol": 0.3}]


def counted(values, energy=None, rtol=0, atol=0):
    values = values.double()
    rank = int((values > max(rtol * values[0], atol)).sum())
    if energy is not None:
        rank = min(
            rank, int((values.square().cumsum(0) < energy * values.square().sum()).sum()) + 1
        )
    return rank, float(values[rank:].square().sum() / values.square().sum())


@pytest.mark.parametrize("way", ["direct", "narrow", "wide", "torch", "accelerator"])
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", SPECTRA)
def test_rank_and_loss_in_one_call(name, criterion, way):
    A = with_spectrum(SPECTRA[name], 300, 260, dtype=torch.float32)
    with (
        route(way) if way in ROUTES else backend(way),
        mock.patch.object(search, "decompose", wraps=search.decompose) as decompose,
    ):
        result = truncate(A, **criterion)
    rank, lost = counted(SPECTRA[name], **criterion)
    assert result.rank == rank
    assert float(result.discarded) == pytest.approx(lost, rel=1e-2, abs=1e-6)
    check_factors(A, rank, result.U, result.S, result.Vh)
    assert decompose.call_count == 1


@pytest.mark.parametrize("criterion", [{"energy": 0.97}, {"rtol": 0.03}])
@pytest.mark.parametrize("name", ["power law", "geometric", "cliff"])
def test_a_growing_basis_multiplies_few_more_rows_than_a_known_rank(name, criterion):
    A = with_spectrum(SPECTRA[name], 300, 260, dtype=torch.float32).to_sparse()

    def rows(call):
        with mock.patch.object(Sparse, "right", autospec=True, side_effect=Sparse.right) as right:
            call()
        return sum(block.shape[1] for (_, block), _ in right.call_args_list)

    known = rows(lambda: isvd(A, counted(SPECTRA[name], **criterion)[0]))
    assert 0 < rows(lambda: truncate(A, **criterion)) <= 1.5 * known


@pytest.mark.parametrize("options", [{}, {"refine": 6}, {"max_memory": 3 * 2**20}, {"tol": 1e-5}])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
def test_chunks_that_want_different_ranks(order, options):
    ranks = [(3, 11, 30)[index] for index in order]
    A = torch.stack([with_spectrum([1] * 2 + [0.5] * (k - 2) + [0.01] * 9, 90, 140) for k in ranks])
    with mock.patch.object(batches, "_chunk_size", return_value=1):
        result = truncate(A, rtol=0.1, **options)
    assert result.rank.tolist() == ranks
    exact = torch.stack([product(*exact_svd(*pair)) for pair in zip(A, ranks, strict=True)])
    torch.testing.assert_close(product(result.U, result.S, result.Vh), exact, rtol=0, atol=1e-3)


@pytest.mark.parametrize("way", ["narrow", "wide"])
@pytest.mark.parametrize("criterion", [{"energy": 0.15}, {"rtol": 0.45}])
def test_a_tie_wider_than_the_block_is_kept_whole(way, criterion):
    A = with_spectrum([2] + [1] * 45 + (0.3 * power_law(200)).tolist(), 300, 260).float()
    with route(way):
        assert truncate(A, **criterion).rank == 46


@pytest.mark.parametrize("way", ["narrow", "wide"])
def test_a_value_between_the_kept_ones_and_a_plateau_is_found(way):
    A = with_spectrum([100, 90, 1.3] + [1] * 590, 600, 620).float()
    with route(way):
        assert [int(truncate(A, atol=1.2, seed=seed).rank) for seed in range(4)] == [3] * 4


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse])
def test_energy_at_any_scale(convert, scale):
    A = with_spectrum(power_law(50), 50, 60).float() * torch.tensor([1, scale])[:, None, None]
    rank, lost = counted(power_law(50), 0.9)
    result = truncate(convert(A), energy=0.9)
    assert result.rank.tolist() == [rank] * 2
    assert result.discarded.tolist() == pytest.approx([lost] * 2, rel=1e-2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_contract(dtype, case):
    A = CASES[case].matrix(dtype=dtype).requires_grad_()
    result = truncate(A, energy=0.9, max_rank=RANK)
    rank, values = int(result.rank), torch.linalg.svdvals(widened(A.detach()))
    assert rank == RANK or values[rank:].norm() <= 0.1**0.5 * values.norm()
    if rank:
        check_factors(A, rank, result.U, result.S, result.Vh)
    LOSSES["product"](result.U, result.S, result.Vh).backward()
    assert A.grad.isfinite().all()


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse, torch.Tensor.numpy])
def test_each_matrix_of_a_batch_has_its_own_rank(convert):
    spectra = [3, 2, 1, 0.1], [5, 0.1, 0.05], [0]
    A = torch.stack([with_spectrum(values, 140, 130) for values in spectra])
    result = truncate(convert(A), energy=0.99)
    assert result.rank.tolist() == [3, 1, 0]
    torch.testing.assert_close(result.S, torch.tensor([[3, 2, 1], [5, 0, 0], [0, 0, 0]]).double())
    assert result.discarded.tolist() == pytest.approx([0.01 / 14.01, 0.0125 / 25.0125, 0])
    assert truncate(convert(A), atol=torch.tensor([1.5, 0.01, 0])).rank.tolist() == [2, 3, 0]


@pytest.mark.parametrize("size", [40, 200])
def test_only_max_rank_cuts_a_tie(size):
    A = with_spectrum([2] + [1] * 25 + [0.1] * 10, size, size).float()
    assert truncate(A, energy=0.2).rank == 26
    assert truncate(A, energy=0.2, max_rank=7).rank == 7
    assert truncate(A, energy=0.2, rtol=0.7).rank == 1
    assert truncate(torch.eye(size), energy=0.1).rank == size


def test_extremes():
    A = with_spectrum([1, 1e-2, 1e-4], 150, 160).float()
    assert truncate(A, energy=1).rank == truncate(A, rtol=0).rank == 3
    assert truncate(A, max_rank=1000).rank == 3
    for nothing in truncate(A, atol=2), truncate(A, max_rank=0):
        assert (nothing.U.shape, nothing.rank, nothing.discarded) == ((150, 0), 0, 1)
        assert truncate(A, rtol=1e-3, init=nothing).rank == 2
    assert truncate(torch.ones(2, 0, 5), energy=0.5).rank.tolist() == [0, 0]
    assert truncate(torch.diag(torch.tensor([2.0, 1, 1, 1, 1])), energy=0.5).rank == 1


@pytest.mark.parametrize(
    "convert", [torch.clone, as_operator, lambda A: Product(A, torch.eye(130))]
)
def test_gradient(convert):
    def loss(A):
        result = truncate(convert(A), rtol=0.22, tol=1e-11)
        return LOSSES["vectors"](result.U, result.S, result.Vh)

    A = decaying(140, 130)
    exact = gradient(lambda A: LOSSES["vectors"](*exact_svd(A, 4)), A)
    torch.testing.assert_close(gradient(loss, A), exact)


def test_operator_needs_its_norm_for_energy():
    A = decaying(200, 150)
    with pytest.raises(ValueError, match="pass frobenius_norm"):
        truncate(as_operator(A), energy=0.9)
    with pytest.raises(ValueError, match="frobenius_norm is less"):
        truncate(as_operator(A), energy=0.9, frobenius_norm=0.5)
    result = truncate(as_operator(A), energy=0.9, frobenius_norm=A.norm())
    assert (result.rank, result.discarded) == pytest.approx(counted(power_law(150), 0.9), rel=1e-2)
    by_cutoff = truncate(as_operator(A), rtol=0.22)
    assert by_cutoff.rank == 4
    assert by_cutoff.discarded.isnan()


def test_warm_start_of_too_low_a_rank_and_compiled_caller():
    A = decaying(200, 150)
    assert truncate(A, rtol=0.052, init=truncate(A, max_rank=2)).rank == 19
    total = torch.compile(lambda A: truncate(2 * A, rtol=0.4).S.sum(), backend="eager")(A)
    assert float(total) == pytest.approx(3, rel=1e-3)
    with pytest.raises(RuntimeError, match="whole batch"):
        torch.vmap(lambda A: truncate(A, rtol=0.4).S)(A[None])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "at least one of"),
        ({"energy": 90}, ValueError, "energy.*got 90"),
        ({"rtol": -1}, ValueError, "rtol.*got -1"),
        ({"atol": torch.ones(3)}, ValueError, r"atol.*\(3,\)"),
        ({"atol": torch.tensor(torch.nan)}, ValueError, "atol must be finite"),
        ({"max_rank": 2.5}, TypeError, "max_rank.*got 2.5"),
        ({"energy": 0.5, "frobenius_norm": 1}, ValueError, "operators only"),
        ({"energy": 0.5, "niter": 1}, TypeError, "niter"),
        ({"energy": 0.5, "A": torch.full((130, 130), torch.nan)}, ValueError, "non-finite"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        truncate(**{"A": randn(6, 8), **arguments})


@pytest.mark.parametrize("criterion", [{"energy": 0.7}, {"atol": 1.99996}, {"rtol": 0.49999}])
def test_a_tie_that_is_wider_than_rounding_stays_together(criterion):
    A = with_spectrum([4, 2, 2 * (1 - 4e-5), 1], 6, 5)
    assert truncate(A, **criterion).rank == 3
    assert truncate(A, tol=1e-10, **criterion).rank == 2


@pytest.mark.parametrize("criterion", [{"energy": 0.9}, {"rtol": 0.22}])
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e-39), (torch.float64, 1e-310)])
def test_rank_at_subnormal_scale(dtype, scale, criterion):
    A = with_spectrum(1 / torch.arange(1.0, 31), 40, 30, dtype=dtype)
    found, expected = truncate(A * scale, **criterion), truncate(A, **criterion)
    assert found.rank == expected.rank > 0
    assert float(found.discarded) == pytest.approx(float(expected.discarded), rel=1e-2)
