"""The backward against that of the exact truncated SVD."""

import contextlib
from unittest import mock

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jvp, vmap

from testkit.contract import LOSSES
from testkit.kinds import as_operator, as_sparse
from testkit.matrices import (
    decaying,
    exact_svd,
    gradient,
    product,
    randn,
    relative_error,
    with_spectrum,
)
from testkit.routes import BACKENDS, backend, route
from torch_isvd import ConvergenceWarning, isvd, isvd_ex, isvdvals, low_rank
from torch_isvd._derivative import iterative, tail
from torch_isvd._op import custom_ops


def error_of(loss, A, rank, **options):
    found = gradient(lambda A: loss(*isvd(A, rank, **options)), A)
    exact = gradient(
        lambda A: loss(*exact_svd(A, rank)), A.to(torch.promote_types(A.dtype, torch.float64))
    )
    return relative_error(found, exact)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("exponent", [0.1, 0.5])
@pytest.mark.parametrize("shape", [(200, 300), (2, 150, 110)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", ["direct", "narrow"])
def test_tight_tol_gives_the_exact_gradient(name, dtype, shape, exponent, loss):
    A = decaying(*shape, exponent=exponent, dtype=dtype)
    with route(name):
        assert isvd_ex(A, 8, tol=1e-10).info.direct.all() == (name == "direct")
        assert error_of(LOSSES[loss], A, 8, tol=1e-10) < 1e-6


@pytest.mark.parametrize("loss", ["values", "product", "subspace"])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((200, 300), 8),
        ((200, 300), 32),
        ((4, 64, 64), 4),
        ((512, 512), 16),
        ((900, 700), 48),
        ((1100, 1100), 64),
    ],
)
def test_default_gradient_is_within_a_percent(shape, rank, loss):
    assert error_of(LOSSES[loss], decaying(*shape, dtype=torch.float32), rank) < 1e-2


# Each way to the forward, with each solver that the backward can then take.
WAYS = [
    ("direct", ""),
    ("direct", "torch"),
    ("narrow", ""),
    ("wide", "torch"),
    ("wide", "accelerator"),
]


@contextlib.contextmanager
def way(name, choice):
    """On a sketched route, the backward iterates too."""
    stay = mock.patch.object(tail, "_direct_pays", return_value=name == "direct")
    with route(name), backend(choice), stay:
        yield


def narrow_gap(gap, place=8):
    """A flat spectrum, as trained weights have, with this relative gap after `place` values."""
    values = torch.linspace(1, 0.2, 200).double()
    values[place] = values[place - 1] * (1 - gap)
    return with_spectrum(values, 200, 260, dtype=torch.float32)


@pytest.mark.parametrize(("name", "choice"), WAYS)
@pytest.mark.parametrize("gap", [3e-4, 3e-3])
@pytest.mark.parametrize("loss", ["product", "subspace", "symmetric"])
def test_default_gradient_with_a_narrow_gap_at_the_cut(loss, gap, name, choice):
    with way(name, choice):
        assert error_of(LOSSES[loss], narrow_gap(gap), 8) < 1e-2


@pytest.mark.parametrize(("name", "choice"), WAYS)
def test_default_gradient_with_a_narrow_gap_between_kept_values(name, choice):
    values = torch.cat([torch.tensor([3, 2, 2 * (1 - 3e-4), 1.9]), torch.linspace(1, 0, 196)])
    with way(name, choice):
        assert error_of(LOSSES["vectors"], with_spectrum(values, 200, 260).float(), 4) < 1e-2


@pytest.mark.parametrize("choice", BACKENDS)
@pytest.mark.parametrize("shape", [(50, 20, 30), (50, 6, 7)])
def test_a_loss_that_happens_to_miss_the_large_term_of_a_narrow_gap(shape, choice):
    values = torch.linspace(1, 0.1, shape[1]).double()
    values[4] = values[3] * (1 - 4e-4)
    A, weights = with_spectrum(values, *shape).float(), randn(*shape)
    U, _, Vh = exact_svd(A, 5)
    for i, j in ((3, 4), (4, 3)):
        term = U[..., i, None] * Vh[:, None, j]
        weights -= term * (weights * term).sum((1, 2), keepdim=True)
    with backend(choice):
        found = gradient(lambda A: (low_rank(A, 4) * weights).sum(), A)
    exact = gradient(lambda A: (product(*exact_svd(A, 4)) * weights).sum(), A.double())
    assert (torch.linalg.matrix_norm(found - exact) < 0.01 * torch.linalg.matrix_norm(exact)).all()


def truncated(A):
    return product(*exact_svd(A, 8))


@pytest.mark.parametrize(("name", "choice"), WAYS)
@pytest.mark.parametrize(
    "derive",
    [
        lambda f, A: jvp(f, (A,), (A.roll(1, 0),))[1],
        lambda f, A: gradient(lambda A: vmap(f)(A[None]).sin().sum(), A),
        lambda f, A: grad(lambda A: vmap(f)(A[None]).sin().sum())(A),
    ],
    ids=["forward mode", "backward over vmap", "grad over vmap"],
)
def test_every_kind_of_derivative_gets_accurate_vectors(derive, name, choice):
    A = narrow_gap(1e-3)
    with way(name, choice):
        found = derive(lambda A: product(*isvd(A, 8)), A)
        assert relative_error(low_rank(A, 8), truncated(A)) < 1e-2
    assert relative_error(found, derive(truncated, A.double())) < 1e-2


@pytest.mark.parametrize("convert", [as_operator, lambda A: as_sparse(A, torch.sparse_csr)])
def test_default_gradient_of_other_kinds_of_input(convert):
    A, loss = narrow_gap(1e-3), LOSSES["product"]
    found = gradient(lambda A: loss(*isvd(convert(A), 8)), A)
    assert relative_error(found, gradient(lambda A: loss(*exact_svd(A, 8)), A.double())) < 1e-2


def test_a_call_without_a_derivative_does_not_pay_for_one():
    A = decaying(300, 400, exponent=0.5).requires_grad_()
    with route("narrow"):
        steps = isvd_ex(A, 8).info.refinement_steps
        with torch.no_grad():
            assert isvd_ex(A, 8).info.refinement_steps < steps


def test_a_solve_that_runs_out_of_steps_goes_on_directly_or_warns(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_STEPS", 3)
    with way("wide", ""):
        assert error_of(LOSSES["product"], narrow_gap(1e-3), 8) < 1e-2
        with pytest.warns(ConvergenceWarning, match="gradient did not converge"):
            error_of(LOSSES["product"], narrow_gap(1e-3), 8, max_memory=10**6)


def test_fixed_work_converges_to_the_exact_gradient():
    assert error_of(LOSSES["product"], decaying(200, 300), 8, refine=10) < 1e-6


@pytest.mark.parametrize("exponent", [0.05, 0.2, 1.0])
@pytest.mark.parametrize("options", [{"refine": 0}, {"refine": 0, "sketches": 1}, {"refine": 1}])
def test_rough_forward_keeps_the_gradient_bounded(options, exponent):
    A, loss = decaying(200, 300, exponent=exponent), LOSSES["product"]
    found = gradient(lambda A: loss(*isvd(A, 8, **options)), A)
    exact = gradient(lambda A: loss(*exact_svd(A, 8)), A)
    assert relative_error(found, exact) < 1.2  # Unguarded conjugate gradients reach 3 to 4 here.
    # Inside the factors' spans it needs no solve and is exact. Outside, damping only shrinks it.
    U, _, Vh = isvd(A, 8, **options)
    weights = gradient(lambda A: loss(A, torch.ones(300).double(), torch.eye(300).double()), A)
    torch.testing.assert_close(U.T @ found @ Vh.T, U.T @ weights @ Vh.T)
    found, plain = ((x - U @ (U.T @ x)) @ Vh.T for x in (found, weights))
    assert (found * plain).sum() > 0.3 * plain.square().sum()


ENTRIES = {"isvd": isvd, "isvdvals": isvdvals, "low_rank": low_rank}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("shape", [(12, 16), (2, 9, 7), (2, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck_in_every_mode(dtype, shape, entry):
    A = decaying(*shape, dtype=dtype).requires_grad_()

    def function(A):
        return ENTRIES[entry](A, 2, oversample=1, tol=1e-13)

    assert gradcheck(function, A, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, A, check_fwd_over_rev=True, fast_mode=True)


def test_low_rank_has_exact_second_derivatives_at_ties():
    A = with_spectrum([2, 2, 2, 1, 0.5], 8, 7).requires_grad_()
    assert gradgradcheck(lambda A: low_rank(A, 3, tol=1e-13), A, fast_mode=True)


def test_ties_split_by_a_default_forward_do_not_spoil_a_subspace_loss():
    A = with_spectrum([2, 2, 2, 2, *[0.5 / j for j in range(1, 200)]], 200, 300)
    weights = randn(200, 200)

    def loss(U):
        return (U @ U.mT * weights).sum()

    found, direction = gradient(lambda A: loss(isvd(A, 4).U), A.float()), randn(200, 300, seed=3)
    up, down = (loss(exact_svd(A + step * direction, 4)[0]) for step in (1e-7, -1e-7))
    assert abs((found * direction).sum() - (up - down) / 2e-7) < 1e-2 * found.norm()


@pytest.mark.parametrize("scale", [1e-28, 1e28])
def test_low_rank_gradient_with_cotangents_as_extreme_as_the_input(scale):
    A, weights = decaying(60, 70), randn(60, 70)
    exact = gradient(lambda A: (product(*exact_svd(A, 4)) * weights).sum(), A)
    X = (scale * A).float().requires_grad_()
    low_rank(X, 4).backward((scale * weights).float())
    assert relative_error(X.grad, scale * exact) < 1e-2


def test_full_rank_projection_is_the_identity_even_on_a_singular_matrix():
    weights = randn(8, 5)
    found = gradient(lambda A: (low_rank(A, 5) * weights).sum(), torch.ones(8, 5).double())
    torch.testing.assert_close(found, weights)


@pytest.mark.parametrize("options", [{"sketches": 2}, {"sketches": 16, "refine": 12}])
def test_sketched_routes_save_only_the_input_the_factors_and_the_next_value(options):
    A, saved = decaying(100, 120).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.shape) or x, lambda x: x
    ):
        isvd(A, 4, **options)
    assert saved == [(100, 120), (100, 4), (4,), (4, 120), (1,)]


def test_without_kernels_the_direct_route_factors_only_once():
    A = decaying(100, 120).requires_grad_()
    with backend("torch"), mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh:
        low_rank(A, 30).sum().backward()
    assert eigh.call_count == 1


def test_values_need_no_solve(monkeypatch):
    monkeypatch.setattr(custom_ops, "tail_solve", pytest.fail)
    A = decaying(100, 120)
    U, _, Vh = exact_svd(A, 4)
    assert relative_error(gradient(lambda A: isvdvals(A, 4).sum(), A), U @ Vh) < 1e-2


def test_init_is_never_differentiated():
    A, B = (decaying(100, 120, seed=seed).requires_grad_() for seed in (0, 1))
    isvd(A, 4, init=isvd(B, 4)).S.sum().backward()
    assert B.grad is None


def test_second_derivatives_ignore_autocast():
    A, weights = decaying(30, 40, dtype=torch.float32), randn(30, 40, dtype=torch.float32, seed=3)

    def second():
        leaf = A.clone().requires_grad_()
        (first,) = torch.autograd.grad(
            low_rank(leaf, 4).mul(weights).sum(), leaf, create_graph=True
        )
        return torch.autograd.grad(first.square().sum(), leaf)[0]

    exact = second()
    with torch.autocast("cpu", torch.bfloat16):
        assert relative_error(second(), exact) < 1e-5


@pytest.mark.parametrize("choice", ["", "torch", "accelerator"])
def test_the_gradient_at_subnormal_scale(choice):
    A, weights = decaying(40, 30), randn(40, 30, seed=3)
    exact = gradient(lambda A: (product(*exact_svd(A, 5)) * weights).sum(), A)
    with backend(choice):
        found = gradient(lambda A: (low_rank(A, 5) * weights).sum(), (A * 1e-38).float())
    assert relative_error(found, exact) < 1e-2


def test_a_faint_cotangent_on_a_nearly_tied_direction_is_not_missed():
    """It is 2 % of the gradient, and its residual is only the gap times that."""
    values = torch.cat([torch.tensor([1, 1 - 3e-4]), torch.linspace(0.2, 0.1, 198)]).double()
    A, weights = torch.diag(values), torch.zeros(200, 200, dtype=torch.float64)
    weights[2:, 0], weights[1, 0] = 198**-0.5, 1e-5
    exact = gradient(lambda A: (product(*exact_svd(A, 1)) * weights).sum(), A)
    with way("direct", ""), mock.patch.object(tail, "_direct_pays", return_value=False):
        found = gradient(lambda A: (low_rank(A, 1) * weights).sum(), A)
    assert relative_error(found, exact) < 1e-2
