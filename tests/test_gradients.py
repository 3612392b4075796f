"""The backward against that of the exact truncated SVD."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torch_isvd import isvd, isvd_ex, isvdvals, low_rank

from .contract import LOSSES
from .matrices import decaying, exact_svd, gradient, product, randn, relative_error, with_spectrum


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
def test_tight_tol_gives_the_exact_gradient(dtype, shape, exponent, loss):
    A = decaying(*shape, exponent=exponent, dtype=dtype)
    assert not isvd_ex(A, 8, tol=1e-10).info.direct.any()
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


def test_fixed_work_converges_to_the_exact_gradient():
    assert error_of(LOSSES["product"], decaying(200, 300), 8, refine=10) < 1e-6


@pytest.mark.parametrize("exponent", [0.05, 0.2, 1.0])
@pytest.mark.parametrize("options", [{"refine": 0}, {"refine": 0, "sketches": 1}, {"refine": 1}])
def test_rough_forward_keeps_the_gradient_bounded(options, exponent):
    # A zero gradient has error 1; unguarded conjugate gradients reach 3 to 4 here.
    assert error_of(LOSSES["product"], decaying(200, 300, exponent=exponent), 8, **options) < 1.2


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


@pytest.mark.parametrize("options", [{}, {"sketches": 16, "refine": 12}])
def test_only_the_input_and_the_factors_are_saved(options):
    A, saved = decaying(100, 120).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.shape) or x, lambda x: x
    ):
        isvd(A, 4, **options)
    assert saved == [(100, 120), (100, 4), (4,), (4, 120)]


def test_values_need_no_solve():
    S = isvdvals(decaying(100, 120).requires_grad_(), 4)
    with torch.profiler.profile() as profile:
        S.sum().backward()
    names = {event.name for event in profile.events()}
    assert "aten::mm" in names
    assert "torch_isvd::solve_tail" not in names


def test_init_is_never_differentiated():
    A, B = (decaying(100, 120, seed=seed).requires_grad_() for seed in (0, 1))
    isvd(A, 4, init=isvd(B, 4)).S.sum().backward()
    assert B.grad is None
