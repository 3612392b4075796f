"""The planner's choices, where they are clear."""

from unittest import mock

import pytest
import torch

from testkit.matrices import power_law, randn, with_spectrum
from torch_isvd import KolmogorovNagumo, isvd, isvd_ex
from torch_isvd._kernels import calls, library
from torch_isvd._kernels.library import Kernel
from torch_isvd._linalg.context import Context
from torch_isvd._linalg.products import suits_kernel
from torch_isvd._matrices.dense import Dense
from torch_isvd._planning import plan as planning
from torch_isvd._planning.attempt import Decay, Route
from torch_isvd._planning.costs import ACCELERATOR, CPU, cpu_profile
from torch_isvd._planning.options import Options
from torch_isvd._planning.plan import make_plan
from torch_isvd._planning.problem import Access, Problem
from torch_isvd._planning.spectrum import probe_spectrum
from torch_isvd._solvers import pipeline
from torch_isvd._support import processor

CPU_WITH_KERNELS = cpu_profile(32, is_quick=False, is_wide=False)


def plan(shape, rank, profile=CPU_WITH_KERNELS, access=Access.ENTRIES, limit=2**40, **options):
    problem = Problem(*shape, torch.float32, access, profile, has_doubles=True)
    with (  # The same plan on any processor, and without the kernels too.
        mock.patch.object(library, "vector_bytes", return_value=32),
        mock.patch.object(planning, "_cached_plan", planning._cached_plan.__wrapped__),
    ):
        return make_plan(problem, Options(rank, **options), limit, vectors=False)


@pytest.mark.parametrize("profile", [CPU, CPU_WITH_KERNELS, ACCELERATOR])
@pytest.mark.parametrize(
    ("shape", "rank", "is_direct"),
    [
        ((1, 5, 8), 2, True),
        ((8, 64, 64), 8, True),
        ((100_000, 3, 3), 2, True),
        ((1, 2048, 2048), 700, True),
        ((1, 4096, 4096), 64, False),
    ],
)
def test_direct_where_it_is_cheapest(shape, rank, is_direct, profile):
    assert plan(shape, rank, profile).attempts[0].route.is_direct == is_direct


@pytest.mark.parametrize("options", [{"sketches": 2}, {"oversample": 4}, {"power_iters": 1}])
def test_only_the_last_resort_is_direct_when_the_caller_chose_the_method(options):
    *others, last = plan((8, 64, 64), 8, **options).attempts
    assert {x.route.is_direct for x in others} == {False}
    assert last.route is Route.DOUBLED_SVD


@pytest.mark.parametrize("threads", [2, 8, 32, 128])
def test_trained_weights_are_not_iterated_on_unseen_with_any_number_of_threads(threads):
    chosen = plan((12, 384, 1536), 32, cpu_profile(64, threads, is_quick=True, is_wide=True))
    assert chosen.wants_probe or chosen.attempts[0].route.is_direct


def test_narrow_blocks_only_where_passes_and_launches_are_cheap():
    def width(**settings):
        return plan((1, 4096, 4096), 64, **settings).attempts[0].width

    assert width() < 64
    assert width(access=Access.CHEAP_PASSES) < 64
    assert width(access=Access.EXPENSIVE_PASSES) > 64
    assert width(profile=ACCELERATOR) > 64
    assert width(oversample=3) == 67


def test_no_narrow_blocks_where_the_basis_would_fill_the_side():
    """One wide block and its product span that side in two steps."""
    for rank in range(20, 41):
        first = plan((1, 40, 50_000), rank, access=Access.CHEAP_PASSES).attempts[0]
        assert first.width >= rank


def test_an_accelerator_with_a_batched_eigh_takes_no_svd_that_loops():
    attempts = plan((1000, 48, 48), 8, ACCELERATOR._replace(looped_eigh=0)).attempts
    assert Route.SVD not in [attempt.route for attempt in attempts]


def test_a_direct_route_that_does_not_fit_gives_way_to_a_sketched_one():
    assert plan((1, 300, 300), 4, limit=10**6).attempts[0].route is Route.LANCZOS


def test_sketched_routes_integrate_by_the_papers_fixed_point():
    chosen = plan((1, 4096, 4096), 64)
    assert chosen.sketches > 1
    assert isinstance(chosen.integrator, KolmogorovNagumo)


def test_a_slow_iteration_switches_to_the_direct_route_once_it_has_cost_as_much():
    values = torch.cat(
        [power_law(12, 0.5), torch.linspace(0.28, 0.279, 200), power_law(700, 0.5)[13:501]]
    )
    A = with_spectrum(values, 700, 720, dtype=torch.float32).requires_grad_()
    with mock.patch.object(pipeline, "solve_by_sketches", wraps=pipeline.solve_by_sketches) as run:
        info = isvd_ex(A, 16).info
    assert info.direct
    assert info.converged
    ((_, attempt, _, _, limits),) = (call.args for call in run.call_args_list)
    # The steps between two assessments are at most half of those before them.
    assert 0 < info.refinement_steps * attempt.step_cost < 1.5 * limits.fallback_cost
    assert info.refinement_steps * attempt.width < 700  # Else G itself would have cost less.


@pytest.mark.parametrize(
    ("values", "rank", "decay"),
    [
        (power_law(400, 0.1), 8, Decay.FLAT),
        (power_law(400, 0.5), 8, Decay.SLOW),
        (power_law(400, 1), 8, Decay.SLOW),
        (power_law(400, 2), 4, Decay.FAST),
        (power_law(400, 2), 100, Decay.STEEP),
    ],
)
def test_a_probe_tells_how_fast_the_spectrum_falls(values, rank, decay):
    A = with_spectrum(values, 4, 400, 500, dtype=torch.float32)
    assert probe_spectrum(Dense(A), rank, Context(0, A.device)).decay is decay


@pytest.mark.skipif(not library.has_tiles(), reason="this processor has no AMX")
@pytest.mark.parametrize(
    ("power", "options", "is_low_precision"),
    [(0.3, {}, True), (1.5, {}, False), (0.3, {"tol": 1e-3}, False)],
)
def test_16_bit_products_serve_only_values_that_they_resolve(power, options, is_low_precision):
    values = torch.arange(1.0, 1501) ** -power
    A = randn(2500, 1500, dtype=torch.float32) * values
    with (
        mock.patch.object(Problem, "split_product", return_value=0.0),
        mock.patch.object(planning, "_cached_plan", planning._cached_plan.__wrapped__),
        mock.patch.object(calls, "run", wraps=calls.run) as run,
    ):
        S = isvd(A, 100, **options).S
    assert (
        any(call.args[0] is Kernel.SPLIT_TWICE for call in run.call_args_list) == is_low_precision
    )
    exact = torch.linalg.eigvalsh(A.double().T @ A.double()).flip(0)[:100].sqrt()
    torch.testing.assert_close(S.double(), exact, rtol=2e-3, atol=0)


def test_many_threads_favour_one_wide_product_over_many_narrow_ones():
    """A narrow product has few parts, and the work between two of them has one."""

    def first(threads):
        profile = cpu_profile(64, threads, is_quick=True, is_wide=True)
        return plan((1, 1500, 1500), 200, profile).attempts[0].route

    assert (first(2), first(64)) == (Route.LANCZOS, Route.GRAM)


def test_a_slow_lapack_makes_the_planner_iterate_sooner():
    def first(is_quick):
        profile = cpu_profile(None, is_quick=is_quick, is_wide=False)
        return plan((1, 2048, 2048), 460, profile).attempts[0].route

    assert (first(True), first(False)) == (Route.GRAM, Route.LANCZOS)


@pytest.mark.skipif(library.load() is None, reason="the kernels were not compiled")
@pytest.mark.parametrize(
    ("vector_bytes", "is_quick", "side", "width", "by_kernel"),
    [
        (16, False, 500, 8, False),
        (16, False, 40, 8, True),
        (64, True, 500, 8, True),
        (64, True, 500, 64, False),
        (64, False, 500, 64, True),
    ],
)
def test_large_products_go_to_a_quicker_blas(vector_bytes, is_quick, side, width, by_kernel):
    with (
        mock.patch.object(library, "vector_bytes", return_value=vector_bytes),
        mock.patch.object(processor, "has_quick_blas", return_value=is_quick),
    ):
        assert suits_kernel(torch.ones(1, width, side), torch.ones(1, side, side)) == by_kernel


@pytest.mark.parametrize(("noise", "attempts"), [(0, 1), (2e-5, 2)])
def test_full_rank_needs_double_precision_only_if_single_is_seen_to_fall_short(noise, attempts):
    A = with_spectrum(power_law(120, 0.5), 120, 130, dtype=torch.float32)
    E, gram = noise * randn(120, 120, dtype=A.dtype) / 120**0.5, Dense.gram
    with (
        mock.patch.object(pipeline, "solve_directly", wraps=pipeline.solve_directly) as solve,
        mock.patch.object(Dense, "gram", lambda A, wide: gram(A, wide) + (E + E.T) * (not wide)),
    ):
        U, S, Vh = isvd(A, 120)
    assert solve.call_count == attempts
    lost = (U.double().T @ A.double() - S.double()[:, None] * Vh.double()).norm(dim=1)
    assert lost.max() <= 30 * torch.finfo(A.dtype).eps
