"""`truncate` against ranks counted from the whole spectrum."""

import pytest
import torch

from torch_isvd import Product, truncate
from torch_isvd._spectral import engine

from ..contract import CASES, LOSSES, RANK, check_factors
from ..kinds import as_operator
from ..matrices import decaying, exact_svd, gradient, power_law, randn, widened, with_spectrum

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


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", SPECTRA)
def test_rank_and_loss_in_at_most_two_accurate_calls(name, criterion, monkeypatch):
    calls, triplets = [], engine.triplets

    def recorded(A, rank, options, strict):
        calls.append(strict)
        return triplets(A, rank, options, strict=strict)

    monkeypatch.setattr(engine, "triplets", recorded)
    A = with_spectrum(SPECTRA[name], 300, 260, dtype=torch.float32)
    result, (rank, lost) = truncate(A, **criterion), counted(SPECTRA[name], **criterion)
    assert result.rank == rank
    assert float(result.discarded) == pytest.approx(lost, rel=1e-2, abs=1e-6)
    check_factors(A, rank, result.U, result.S, result.Vh)
    assert sum(calls) <= 2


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
        ({"max_rank": 2.5}, TypeError, "max_rank.*got 2.5"),
        ({"energy": 0.5, "frobenius_norm": 1}, ValueError, "operators only"),
        ({"energy": 0.5, "niter": 1}, TypeError, "niter"),
        ({"energy": 0.5, "A": torch.full((130, 130), torch.nan)}, ValueError, "non-finite"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        truncate(**{"A": randn(6, 8), **arguments})
