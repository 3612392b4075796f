"""Whatever counts as converged keeps its promise, and whatever does not says so."""

import numpy as np
import pytest
import scipy.stats
import torch

from testkit.contract import check_factors
from testkit.families import SYNTHETIC
from testkit.kinds import as_operator
from testkit.matrices import decaying, exact_svd, power_law, randn, with_spectrum
from testkit.routes import BACKENDS, backend, route
from testkit.sweep import GRADIENT_WAYS, WAYS, check_values, draws, sweep_gradients
from torch_isvd import ConvergenceWarning, Operator, isvd, isvd_ex, isvdvals
from torch_isvd._solvers import pipeline
from torch_isvd._solvers.accuracy.goal import Goal
from torch_isvd._solvers.accuracy.stopping import Estimate, assess, ritz_count

NAMES = [*(family.__name__ for family in SYNTHETIC), "photograph"]


def errors(S, exact):
    return (S / exact[..., : S.shape[-1]] - 1).abs().amax(-1)


def diagonal(values):
    """Gaussian sketches cannot tell it from any other matrix with these values."""
    column = values[..., None].float()
    return Operator((*values.shape, values.shape[-1]), column.mul, column.mul, dtype=column.dtype)


@pytest.mark.parametrize("family", NAMES)
def test_quick_sweep_of_values(family):
    for seed in range(4):
        for way, (found, converged) in check_values(family, seed, 200_000, WAYS).items():
            assert (found[converged] <= 0.01).all(), way
            assert converged.all() or way.startswith("refine"), way


@pytest.mark.parametrize("family", NAMES)
def test_quick_sweep_of_gradients(family):
    tallies = sweep_gradients(draws([family], range(8, 13), 50_000), GRADIENT_WAYS)
    assert tallies
    for key, tally in tallies.items():
        assert tally.worst <= 0.01, key


@pytest.mark.parametrize("name", ["wide", "narrow", "subspace"])
def test_a_thousand_gaussian_matrices(name):
    A = randn(1000, 32, 384, dtype=torch.float32)
    with route(name):
        assert errors(isvdvals(A, 4), torch.linalg.svdvals(A.double())).max() < 0.01


@pytest.mark.parametrize("name", ["wide", "narrow"])
@pytest.mark.parametrize("above", [0, 11])
@pytest.mark.parametrize("spike", [1.015, 1.04, 1.12])
def test_a_spike_above_a_plateau_surfaces(spike, above, name):
    parts = [torch.linspace(9, 2, above), torch.tensor([spike]), torch.ones(3000)]
    values = torch.cat([*parts, torch.linspace(0.4, 0, 1000)])
    with route(name):
        for seed in range(3):
            assert errors(isvdvals(diagonal(values), above + 1, seed=seed), values) < 0.01


@pytest.mark.parametrize("name", ["wide", "narrow"])
def test_small_residuals_do_not_end_the_search_for_a_spike(name):
    # Among so many, the spike starts with too little weight to show in any residual.
    values = torch.cat([torch.tensor([1.015]), torch.ones(100_000), torch.linspace(0.3, 0, 100)])
    with route(name):
        assert errors(isvdvals(diagonal(values), 1), values) < 0.01


@pytest.mark.parametrize("steps", [1, 2, 4, 8])
@pytest.mark.parametrize("shape", [(300, 32, 384), (20, 200, 300)])
@pytest.mark.parametrize("choice", ["", "accelerator"])
def test_fixed_work_is_never_falsely_converged(choice, shape, steps):
    easy = decaying(*shape[1:], exponent=3)[None]
    A = torch.cat([randn(*shape), easy]).float()
    with backend(choice):
        _, S, _, info = isvd_ex(A, 8, refine=steps)
    assert (errors(S, torch.linalg.svdvals(A.double()))[info.converged] < 0.01).all()
    assert info.converged[-1] or steps == 1


@pytest.mark.parametrize("name", ["direct", "wide", "narrow"])
@pytest.mark.parametrize("tol", [0.1, 1e-3])
def test_tol_only_adds_accuracy(tol, name):
    A = (randn(500, 64) * power_law(64, 0.3) + 1000).float()
    with route(name):
        check_factors(A, 4, *isvd(A, 4, tol=tol))


@pytest.mark.parametrize("choice", BACKENDS)
@pytest.mark.parametrize("options", [{}, {"sketches": 2}])
def test_millions_of_rows_in_float32(options, choice):
    noise = torch.randint(-3, 4, (3_000_000, 3)) * torch.tensor([3.0, 2.0, 1.0])
    A = torch.tensor([180.0, 220.0, 241.0]) + noise
    with backend(choice):
        U, S, _ = isvd(A, 3, **options)
    assert errors(S, torch.linalg.svdvals(A.double())) < 1e-3
    torch.testing.assert_close(U.double().T @ U.double(), torch.eye(3).double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("rise", [1.015, 1.05])
def test_a_warm_start_finds_a_direction_that_rose_above_the_cut(rise):
    values = power_law(600, 0.3)
    before = with_spectrum(values, 600, 640)
    U, _, Vh = exact_svd(before, 600)
    A = (before + (rise * values[15] - values[300]) * U[:, 300:301] @ Vh[300:301]).float()
    S = isvdvals(as_operator(A), 16, init=exact_svd(before, 16))
    assert errors(S, torch.linalg.svdvals(A.double())) < 0.01


def test_the_default_warns_when_it_runs_out_of_steps(monkeypatch):
    monkeypatch.setattr(pipeline, "MAX_STEPS", 2)
    A = diagonal(torch.stack([torch.linspace(1, 0, 500), 0.5 ** torch.arange(500.0)]))
    with pytest.warns(ConvergenceWarning, match="1 of 2 matrices did not reach an estimated error"):
        isvd(A, 4)
    assert isvd_ex(A, 4).info.converged.tolist() == [False, True]


@pytest.mark.parametrize("side", [10**3, 10**6])
@pytest.mark.parametrize("width", [8, 16, 64])
def test_the_search_goes_on_until_an_unlucky_hidden_value_would_have_appeared(width, side):
    """On a plateau with no residual, against the χ² weight that one start in 10⁴ falls below."""
    ones = np.ones((1, ritz_count(1, width)), np.float32)
    estimate = Estimate(ones, 0 * ones, 0 * ones, ones.sum(1, keepdims=True), width, side)
    amplitude = (scipy.stats.chi2.ppf(1e-4, width) / side) ** 0.5
    needed = np.arccosh(1 / amplitude) / np.arccosh(2 * 1.01**2 - 1)
    assert needed - 1.5 <= assess(estimate, Goal(1)).steps_left[0] <= needed + 1.5
