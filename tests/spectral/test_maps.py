"""`spectral_map` and `soft_threshold` against the whole SVD, and against finite differences."""

import warnings

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.utils.checkpoint import checkpoint

from testkit.contract import CASES, RANK, check_derivative
from testkit.matrices import (
    decaying,
    exact_svd,
    gradient,
    product,
    randn,
    relative_error,
    with_spectrum,
)
from torch_isvd import ConvergenceWarning, Product, low_rank, soft_threshold, spectral_map
from torch_isvd.nn import SoftThreshold, SpectralMap

FUNCTIONS = {"polar": torch.ones_like, "root": torch.sqrt, "cube": lambda S: S**3}


def mapped(A, rank, f):
    U, S, Vh = exact_svd(A, rank)
    return product(U, f(S), Vh)


def shrunk(A, threshold):
    return mapped(A, min(A.shape[-2:]), lambda S: (S - threshold).relu())


def weighted(matrix):
    return (matrix * randn(*matrix.shape, seed=9).to(matrix.dtype)).real.sum()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("name", ["polar", "root"])
def test_contract_of_spectral_map(name, dtype, case):
    A, f = CASES[case].matrix((30, 40), dtype), FUNCTIONS[name]
    tol, rtol = (3e-6, 1e-2) if dtype == torch.float32 else (1e-12, 1e-4)
    found = gradient(
        lambda A: weighted(spectral_map(A, RANK, f, tol=tol, warn_null_space=False)), A
    )
    assert found.isfinite().all()
    if "subspace" in CASES[case].exact:
        assert relative_error(spectral_map(A, RANK, f, tol=tol), mapped(A, RANK, f)) < rtol
        check_derivative(name, lambda A: weighted(mapped(A, RANK, f)), A, found, rtol)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_contract_of_soft_threshold(dtype, case):
    A = CASES[case].matrix((30, 40), dtype)
    cut = 0.29 * float(exact_svd(A, 1)[1])
    assert (soft_threshold(A, cut) - shrunk(A, cut)).abs().max() <= 1e-4 * cut
    found = gradient(lambda A: weighted(soft_threshold(A, cut)), A)
    assert found.abs().max() < 1e3
    if CASES[case].exact or case in ("identity", "tie across the cut"):
        check_derivative(case, lambda A: weighted(shrunk(A, cut)), A, found, 1e-2)


@pytest.mark.parametrize(
    ("name", "values", "dtype"),
    [
        ("root", [3, 2, 1.5, 1, 0.3], torch.complex128),
        ("polar", [2, 2, 2, 1, 0.3], torch.float64),
        ("cube", [2, 2, 2, 1, 0.3], torch.complex128),
    ],
)
def test_two_derivatives_with_and_without_ties(name, values, dtype):
    def call(A, scale):
        return spectral_map(A, 4, lambda S: FUNCTIONS[name](scale * S) * scale, tol=1e-12)

    A = with_spectrum(values, 2, 6, 5, dtype=dtype).requires_grad_()
    inputs = A, torch.tensor([[0.7], [1.3]], dtype=torch.float64, requires_grad=True)
    assert gradcheck(call, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_third_derivative_without_ties():
    def slope(A):
        loss = weighted(spectral_map(A, 3, torch.sqrt, tol=1e-12))
        return torch.autograd.grad(loss, A, create_graph=True)[0]

    assert gradgradcheck(slope, decaying(5, 4).requires_grad_(), fast_mode=True)


def test_hessian_of_a_symmetric_function_at_a_tie():
    # The recipe of docs/spectral.md, for Σ σ⁴.
    A = with_spectrum([2, 2, 2], 4, 3)
    found = torch.func.hessian(lambda A: (spectral_map(A, 3, lambda S: S**3) * A).sum())(A)
    torch.testing.assert_close(found, torch.func.hessian(lambda A: (A.T @ A).square().sum())(A))


def test_polar_factor_at_the_identity_and_root_of_a_singular_covariance():
    weights = randn(3, 3).float()
    found = gradient(lambda A: (spectral_map(A, 3, torch.ones_like) * weights).sum(), torch.eye(3))
    torch.testing.assert_close(found, (weights - weights.T) / 2)

    X = randn(4, 9)
    found = gradient(lambda X: weighted(spectral_map(X.T @ X, 9, torch.sqrt)), X)
    exact = gradient(lambda X: weighted(mapped(X.T @ X, 4, torch.sqrt)), X)
    assert relative_error(found, exact) < 1e-5


@pytest.mark.parametrize("values", [[3, 3, 1, 0.5], [3, 1]])
def test_identity_is_low_rank_even_with_zeros(values):
    A = with_spectrum(values, 5, 4)
    torch.testing.assert_close(
        gradient(lambda A: weighted(spectral_map(A, 3, torch.clone)), A),
        gradient(lambda A: weighted(low_rank(A, 3)), A),
    )


@pytest.mark.parametrize("gap", [1e-4, 4e-4, 3e-3, 2e-2])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_second_derivative_beside_a_near_tie(name, gap):
    A = with_spectrum([1, 0.8 * (1 + gap), 0.8, 0.6, 0.3, 0.2], 6, 6, 6).float()
    change = randn(6, 6, 6, seed=4)

    def slope(call, A, **keywords):
        return torch.autograd.grad(weighted(call(A, 4, FUNCTIONS[name])), A, **keywords)[0]

    above, below = (slope(mapped, (A + x * change).requires_grad_()) for x in (1e-5, -1e-5))
    found = slope(spectral_map, A.requires_grad_(), create_graph=True)
    found = torch.autograd.grad(found, A, change.float())[0]
    assert max(map(relative_error, found, (above - below) / 2e-5)) < 3e-3


def normalized(S):
    return S / S.norm(dim=-1, keepdim=True)


@pytest.mark.parametrize("shape", [(7, 5), (5, 7), (5, 5)])
@pytest.mark.parametrize("values", [[5, 4, 3, 2, 1], [3, 3, 3, 1, 1], [3, 2]])
def test_function_that_mixes_values_has_the_right_gradient(values, shape):
    def loss(A):
        return weighted(spectral_map(A, 5, normalized))

    A = with_spectrum(values, *shape).float()
    exact = gradient(lambda A: weighted(A / A.norm()), A)
    assert relative_error(gradient(loss, A), exact) < 1e-3
    mapped_gradient = torch.vmap(torch.func.grad(loss), randomness="same")
    assert relative_error(mapped_gradient(A[None])[0], exact) < 1e-3


def test_compiled_function_that_mixes_values_is_right_or_not_finite():
    call = torch.compile(
        lambda A: spectral_map(A, 3, normalized), fullgraph=True, backend="aot_eager"
    )
    distinct, tied = with_spectrum([3, 2, 1], 3, 3), with_spectrum([2, 2, 1], 3, 3)
    exact = gradient(lambda A: weighted(A / A.norm()), distinct)
    torch.testing.assert_close(gradient(lambda A: weighted(call(A)), distinct), exact)
    torch.testing.assert_close(call(tied.requires_grad_()), tied / 3)
    assert gradient(lambda A: weighted(call(A)), tied).isnan().all()


def test_map_that_is_not_zero_on_a_null_space_warns_once_unless_told_not_to():
    planar = [with_spectrum([2, 1], 3, 3, seed=seed).float() for seed in range(3)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for A in planar:
            SpectralMap(3, torch.ones_like)(A)
    assert [warning.category for warning in caught] == [ConvergenceWarning]
    assert "hermitian=True" in str(caught[0].message)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SpectralMap(3, torch.ones_like, warn_null_space=False)(planar[0])
        spectral_map(planar[0], 2, torch.ones_like)
        spectral_map(planar[0], 3, torch.sqrt)


def test_threshold_for_each_matrix_finds_its_rank_and_is_learned():
    A = decaying(3, 150, 140).float().requires_grad_()
    cut = torch.tensor([0.3, 0.045, 2.0], requires_grad=True)
    results = soft_threshold(A, cut), shrunk(A, cut[:, None])
    assert relative_error(*results) < 1e-2
    for pair in zip(*(torch.autograd.grad(weighted(x), (A, cut)) for x in results), strict=True):
        assert relative_error(*pair) < 1e-2
    assert torch.linalg.matrix_rank(soft_threshold(A, cut, max_rank=5)).tolist() == [3, 5, 0]


@pytest.mark.parametrize(
    "call", [lambda A, t: soft_threshold(A, t), lambda A, t: spectral_map(A, 4, lambda S: S**t)]
)
def test_compiled_transformed_and_checkpointed(call):
    def loss(A, t):
        return call(A, t).sin().sum()

    A = with_spectrum([2, 2, 2, 1, 0.1], 2, 8, 7).requires_grad_()
    t = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(loss(A, t), (A, t))
    for found in (
        torch.autograd.grad(torch.compile(loss, fullgraph=True, backend="aot_eager")(A, t), (A, t)),
        torch.autograd.grad(checkpoint(loss, A, t, use_reentrant=False), (A, t)),
        torch.autograd.grad(torch.vmap(loss, (0, None))(A, t).sum(), (A, t)),
        torch.func.grad(loss, (0, 1))(A, t),
        torch.func.grad(lambda A, t: torch.vmap(loss, (0, None))(A, t).sum(), (0, 1))(A, t),
        torch.func.jacfwd(loss, (0, 1))(A, t),
    ):
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_other_inputs():
    B, C = randn(40, 4), randn(4, 30, seed=1)
    torch.testing.assert_close(soft_threshold(Product(B, C), 30), shrunk(B @ C, 30))
    assert soft_threshold((B @ C).bfloat16(), 30).dtype == torch.bfloat16
    assert soft_threshold(torch.ones(0, 4, 5), 1).shape == (0, 4, 5)
    assert soft_threshold(torch.ones(200, 300, device="meta"), 1).shape == (200, 300)
    assert not spectral_map(B.requires_grad_(), 0, torch.sqrt).any()
    A = decaying(2, 130, 140)
    A[1, 0, 0] = torch.nan
    result = soft_threshold(A, 0.3, tol=1e-10)
    torch.testing.assert_close(result[0], shrunk(A[0], 0.3))
    assert result[1].isnan().all()


def test_modules_train():
    A = decaying(4, 20, 30).float()
    layer = SoftThreshold(0.0)
    optimizer = torch.optim.SGD(layer.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        (layer(A) - shrunk(A, 0.22)).square().sum().backward()
        optimizer.step()
    assert layer.threshold.item() == pytest.approx(0.22, rel=1e-2)
    assert not list(SoftThreshold(torch.ones(4), learnable=False).parameters())
    gate = SpectralMap(3, torch.nn.Sequential(torch.nn.ReLU(inplace=True)))
    assert relative_error(gate(A), mapped(A, 3, torch.relu)) < 1e-2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: spectral_map(A, 2, 1), TypeError, "f must be a function"),
        (lambda A: spectral_map(A, 2, lambda S: "S"), TypeError, "real tensor"),
        (lambda A: spectral_map(A, 2, lambda S: S[:1]), ValueError, "each value alone"),
        (lambda A: soft_threshold(A.to_sparse(), 1), TypeError, "refuses sparse"),
        (lambda A: soft_threshold(A, -1), ValueError, "threshold.*got -1"),
        (lambda A: soft_threshold(A, torch.tensor(-1.0)), ValueError, "threshold.*got -1"),
        (lambda A: soft_threshold(A, torch.ones(6)), ValueError, r"threshold.*\(6,\)"),
        (lambda A: SoftThreshold(-1), ValueError, "threshold.*got -1"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(randn(6, 8))
