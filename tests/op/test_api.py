"""Shapes, dtypes, views, seeds, tolerances, warm starts and errors of the dense entry points."""

import re

import numpy as np
import pytest
import torch

import torch_isvd
from testkit.contract import check_factors
from testkit.kinds import as_operator
from testkit.matrices import (
    decaying,
    exact_svd,
    gradient,
    power_law,
    product,
    randn,
    relative_error,
    with_spectrum,
)
from testkit.routes import route
from torch_isvd import (
    ConvergenceWarning,
    KolmogorovNagumo,
    WenYin,
    downdate,
    integrate,
    isvd,
    isvd_ex,
    isvdvals,
    low_rank,
)

MODES = [{}, {"refine": 0}, {"refine": 3}, {"tol": 1e-5}]


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize(
    ("shape", "rank"), [((8, 5), 5), ((1, 9), 1), ((9, 1), 1), ((1, 1), 1), ((2, 3, 6, 7), 4)]
)
def test_small_shapes(shape, rank, options):
    A = randn(*shape, dtype=torch.float32)
    check_factors(A, rank, *isvd(A, rank, **options))
    found = gradient(lambda A: product(*isvd(A, rank, **options)).sin().sum(), A)
    exact = gradient(lambda A: product(*exact_svd(A, rank)).sin().sum(), A.double())
    assert relative_error(found, exact) < 1e-2


@pytest.mark.parametrize(("shape", "rank"), [((5, 6), 0), ((0, 5, 6), 2), ((2, 0, 6), 0)])
def test_nothing_to_compute(shape, rank):
    A = torch.ones(shape, requires_grad=True)
    U, S, Vh, info = isvd_ex(A, rank)
    *batch, m, n = shape
    assert (U.shape, S.shape, Vh.shape) == ((*batch, m, rank), (*batch, rank), (*batch, rank, n))
    assert info.finite.shape == tuple(batch)
    assert torch.equal(low_rank(A, rank), torch.zeros(shape))
    (U.sum() + S.sum() + low_rank(A, rank).sum()).backward()
    assert torch.equal(A.grad, torch.zeros(shape))


VIEWS = {
    "transposed": lambda A: A.mT,
    "sliced": lambda A: A[:, ::2, 1::3],
    "expanded batch": lambda A: A[:1].expand(3, 2, -1, -1),
    "expanded rows": lambda A: A[:, :1].expand(-1, 50, -1),
    "conjugate": lambda A: A.conj(),
    "adjoint": lambda A: A.mH,
    "negated": lambda A: A.conj().imag,
    "batch last": lambda A: A.permute(1, 2, 0).contiguous().permute(2, 0, 1),
}


@pytest.mark.parametrize("view", VIEWS)
def test_views(view):
    A = VIEWS[view](decaying(2, 120, 150, dtype=torch.complex64))
    before = A.clone()
    check_factors(A, 4, *isvd(A, 4))
    assert torch.equal(A, before)

    def loss(A):
        return low_rank(A, 1, tol=1e-6).real.sin().sum()

    copy = A.resolve_conj().resolve_neg().contiguous()
    torch.testing.assert_close(gradient(loss, A), gradient(loss, copy), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("shape", [(1500, 1450), (200, 11000), (11000, 200)])
def test_large_half_and_strided_matrices_go_panel_by_panel(shape):
    A = with_spectrum(power_law(40), *shape, dtype=torch.float32)
    for variant in (A.bfloat16(), torch.stack([A, A], dim=-1)[..., 0]):
        torch.testing.assert_close(isvdvals(variant, 4), power_law(4).float(), rtol=1e-2, atol=0)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_half_precision_and_autocast(dtype, autocast):
    A = (2e5 * decaying(80, 100)).to(dtype)  # σ₁ is beyond float16.
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        factors, projected = isvd(A, 4), low_rank(A, 4)
        found = gradient(lambda A: low_rank(A, 4).float().sum(), A)
    check_factors(A, 4, *factors)
    assert projected.dtype == found.dtype == dtype
    exact = gradient(lambda A: product(*exact_svd(A, 4)).sum(), A.double())
    assert relative_error(found, exact) < 1e-2


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_lowered_matmul_precision_is_suspended_and_restored(precision):
    A, seen = decaying(80, 100, dtype=torch.float32).requires_grad_(), set()
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    operator = as_operator(A)
    operator.rmatmul = lambda Y: seen.update(b.fp32_precision for b in backends) or A.T @ Y
    operator.matmul = lambda X: None if torch.backends.cuda.matmul.allow_tf32 else A @ X
    torch.set_float32_matmul_precision(precision)
    try:
        factors = isvd(A, 4)
        isvd(operator, 4).U.sum().backward()
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    check_factors(A, 4, *factors)
    assert seen == {"ieee"}


def test_an_inherited_matmul_precision_stays_inherited():
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    for backend in backends:
        backend.fp32_precision = "none"
    torch.backends.fp32_precision = "tf32"
    try:
        isvd(decaying(50, 60, dtype=torch.float32), 3)
        assert [backend.fp32_precision for backend in backends] == ["tf32"] * 2
    finally:
        torch.backends.fp32_precision = "none"
    assert [backend.fp32_precision for backend in backends] == ["none"] * 2


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("shape", [(3, 6, 7), (3, 60, 70), (3, 420, 400)])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_non_finite_matrix_leaves_its_neighbours_alone(bad, shape, options):
    clean = decaying(*shape, dtype=torch.float32)
    A = clean.clone()
    A[1, 2, 3] = bad
    for entry in (isvd, isvdvals):
        with pytest.raises(ValueError, match=r"A\[1\] is non-finite"):
            entry(A, 3, **options)
    *factors, info = isvd_ex(A, 3, **options)
    assert info.finite.tolist() == [True, False, True]
    assert not info.converged[1]
    assert all(x[1].isnan().all() for x in (*factors, low_rank(A, 3, **options)))
    torch.testing.assert_close(
        factors[1][::2], isvdvals(clean, 3, **options)[::2], rtol=1e-3, atol=0
    )
    found = gradient(lambda A: low_rank(A, 3, **options).sum(), A)
    assert found[1].isnan().all()
    assert found[::2].isfinite().all()


def test_seeds():
    A = decaying(60, 70)

    def rough(seed):
        return isvdvals(A, 3, refine=0, seed=seed)

    state = torch.get_rng_state()
    assert torch.equal(rough(1), rough(np.int64(1)))
    assert len({float(rough(seed)[-1]) for seed in (0, 1, -1, 2**32, 2**64 - 2)}) == 5
    generator = torch.Generator().manual_seed(0)
    first, second = rough(generator), rough(generator)
    assert not torch.equal(first, second)
    assert torch.equal(first, rough(generator.manual_seed(0)))
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(0)
    first, second = rough(None), rough(None)
    torch.manual_seed(0)
    assert torch.equal(first, rough(None))
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    ("dtype", "tol"),
    [(torch.float32, 1e-2), (torch.float32, 2e-6), (torch.float64, 1e-14), (torch.complex64, 1e-5)],
)
@pytest.mark.parametrize("exponent", [0.05, 1.0, 4.0])
@pytest.mark.parametrize("name", ["direct", "wide", "narrow"])
def test_tol_is_met_and_info_tells_the_truth(name, exponent, dtype, tol):
    A = decaying(2, 150, 200, exponent=exponent, dtype=dtype)
    with route(name):
        U, S, Vh, info = isvd_ex(A, 8, tol=tol)
    sides = (A @ Vh.mH - U * S[:, None], A.mH @ U - Vh.mH * S[:, None])
    residuals = torch.maximum(*(side.norm(dim=-2) for side in sides)) / S[:, :1]
    assert residuals.max() <= tol
    assert info.converged.all()
    torch.testing.assert_close(
        info.residuals, residuals, rtol=1e-2, atol=4 * torch.finfo(dtype).eps
    )


@pytest.mark.parametrize("options", [{"tol": 1e-12}, {"tol": 1e-5, "refine": 1}])
def test_unreachable_tol_warns_with_the_figures(options):
    A = decaying(150, 200, exponent=0.2, dtype=torch.float32)
    with pytest.warns(ConvergenceWarning, match=r"tol=1e-\d+: the worst residual is \d") as caught:
        isvd(A, 8, **options)
    assert caught[0].filename == __file__
    info = isvd_ex(A, 8, **options).info
    assert not info.converged
    assert info.refinement_steps <= options.get("refine", 100)


def test_direct_shortcut_only_when_the_work_is_left_to_the_library():
    A = decaying(12, 40)
    assert isvd_ex(A, 5).info.direct
    assert not any(isvd_ex(A, 5, **kw).info.direct for kw in ({"refine": 1}, {"sketches": 2}))
    assert isvd_ex(decaying(1000, 1200), 5).info.integration_steps > 0


@pytest.mark.parametrize("convert", [torch.clone, as_operator])
@pytest.mark.parametrize("spike", [1.02, 1.1, 1.5])
@pytest.mark.parametrize("spread", [0.0, 0.02, 1.0])
def test_a_weak_spike_above_a_flat_bulk_is_found(spread, spike, convert):
    values = torch.cat([torch.tensor([spike]), torch.linspace(1, 1 - spread, 299)])
    A = with_spectrum(values, 300, 320, dtype=torch.float32)
    check_factors(A, 2, *isvd(convert(A), 2))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_first_of_equally_large_entries_is_positive(sign):
    U = sign * torch.tensor([[0.0], [-0.5], [0.5], [0.5], [-0.5]])
    found = downdate((U, torch.ones(1), torch.eye(1, 3)), columns=[2]).U
    torch.testing.assert_close(found, -sign * U)


def test_warm_start_halves_the_products():
    A, widths = decaying(900, 1000, exponent=0.5), []
    moved = A + 0.01 * A.norm() * randn(900, 1000) / (900 * 1000) ** 0.5
    operator = as_operator(moved)
    operator.matmul = lambda X: widths.append(X.shape[1]) or moved @ X
    operator.rmatmul = lambda Y: widths.append(Y.shape[1]) or moved.T @ Y
    isvd(operator, 32)
    cold = sum(widths)
    check_factors(moved, 32, *isvd(operator, 32, init=isvd(A, 32)), rtol=1e-3)
    assert sum(widths) - cold < cold / 2


@pytest.mark.parametrize("convert", [torch.clone, as_operator])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}, {"refine": 8}])
@pytest.mark.parametrize("kept", [range(1, 9), [0, 1, 2, 3, 4, 5, 6, 8], range(8, 16), range(3)])
def test_exact_triplets_that_are_not_the_leading_ones(kept, options, convert):
    A, kept = decaying(300, 400, exponent=0.5), list(kept)
    U, S, Vh = exact_svd(A, 16)
    check_factors(A, 8, *isvd(convert(A), 8, init=(U[:, kept], S[kept], Vh[kept]), **options))


@pytest.mark.parametrize("fill", [0.0, torch.nan])
@pytest.mark.parametrize("options", [{}, {"refine": 6}])
def test_useless_warm_start_is_harmless(options, fill):
    A = decaying(300, 400)
    init = [torch.full_like(factor, fill) for factor in isvd(A, 4)]
    check_factors(A, 4, *isvd(A, 4, init=init, **options))


def test_batch_in_chunks_gives_the_same_result():
    A = decaying(9, 60, 70)
    torch.testing.assert_close(isvd(A, 3, refine=2, max_memory=2_000_000), isvd(A, 3, refine=2))


def test_work_that_cannot_fit_is_refused_before_it_starts():
    A = decaying(200, 300)
    untouched = torch_isvd.Operator(A.shape, pytest.fail, pytest.fail, dtype=A.dtype)
    with pytest.raises(MemoryError, match=r"at least \d+ bytes") as caught:
        isvd(untouched, 4, max_memory=1000)
    needed = int(re.search(r"at least (\d+)", str(caught.value))[1])
    check_factors(A, 4, *isvd(as_operator(A), 4, max_memory=needed))
    vast = torch_isvd.Operator((10**10, 10**10), pytest.fail, pytest.fail, dtype=A.dtype)
    with pytest.raises(MemoryError, match="can spare"):
        isvd(vast, 100)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"rank": 7}, ValueError, r"rank.*\(6, 8\).*got 7"),
        ({"rank": -1}, ValueError, "rank.*got -1"),
        ({"rank": 2.0}, TypeError, "rank.*got 2.0"),
        ({"rank": True}, TypeError, "rank.*got True"),
        ({"A": torch.ones(5)}, ValueError, r"A .*\(5,\)"),
        ({"A": [[1.0]]}, TypeError, "A .*list"),
        ({"sketches": 0}, ValueError, "sketches.*got 0"),
        ({"oversample": -2}, ValueError, "oversample.*got -2"),
        ({"power_iters": None}, TypeError, "power_iters.*got None"),
        ({"refine": -1}, ValueError, "refine.*got -1"),
        ({"tol": 0.0}, ValueError, "tol.*got 0.0"),
        ({"tol": torch.nan}, ValueError, "tol.*got nan"),
        ({"tol": "tight"}, TypeError, "tol.*'tight'"),
        ({"seed": 1.5}, TypeError, "seed.*got 1.5"),
        ({"sampling": "rows"}, ValueError, "sampling.*'rows'"),
        ({"max_memory": 0}, ValueError, "max_memory.*got 0"),
        ({"integrator": KolmogorovNagumo}, TypeError, "integrator.*got <class"),
        ({"init": torch.ones(6, 2)}, TypeError, "init.*got Tensor"),
        ({"init": isvd(torch.ones(5, 8), 2)}, ValueError, r"init.*\(5, 2\)"),
        ({"niter": 2}, TypeError, "niter"),
    ],
)
@pytest.mark.parametrize("entry", [isvd, isvd_ex, low_rank])
def test_errors_name_the_argument_and_the_value(entry, arguments, error, message):
    with pytest.raises(error, match=message):
        entry(**{"A": torch.ones(6, 8), "rank": 2, **arguments})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KolmogorovNagumo(step_size=1.5), "step_size.*got 1.5"),
        (lambda: KolmogorovNagumo(max_steps=-1), "max_steps.*got -1"),
        (lambda: WenYin(tol=-1.0), "tol.*got -1.0"),
        (lambda: integrate(torch.eye(4)), r"bases.*\(4, 4\)"),
        (lambda: integrate(torch.ones(3, 5, 2)), "bases.*orthonormal"),
        (lambda: integrate(torch.ones(0, 5, 2)), "at least one basis"),
        (lambda: integrate(torch.eye(5, 2)[None], init=torch.eye(5, 3)), r"init.*\(5, 3\)"),
    ],
)
def test_integration_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
