"""`spectral_map(hermitian=True)` against `eigh`, matrix polynomials and finite differences."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from torch.autograd import gradcheck, gradgradcheck
from torch.utils.checkpoint import checkpoint

from testkit.contract import CASES, RANK, check_derivative
from testkit.matrices import gradient, randn, relative_error, widened
from tests.sampling import sampled
from torch_isvd import ConvergenceWarning, Product, spectral_map
from torch_isvd.nn import SpectralMap

from .test_maps import normalized, weighted


def ours(A, f, rank=None):
    return spectral_map(A, A.shape[-1] if rank is None else rank, f, hermitian=True)


def by_eigh(A, f, rank=None):
    values, V = torch.linalg.eigh(widened(A + A.mH) / 2)
    values, V = values.flip(-1)[..., :rank], V.flip(-1)[..., :rank]
    return (V * f(values)[..., None, :]) @ V.mH


def with_eigenvalues(values, *batch, dtype=torch.float64):
    V = torch.linalg.qr(
        randn(*batch, len(values), len(values), dtype=torch.promote_types(dtype, torch.float64))
    ).Q
    return ((V * torch.tensor(values, dtype=torch.float64)) @ V.mH).to(dtype)


def exponential(A):
    return torch.matrix_exp(widened(A + A.mH) / 2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_contract(dtype, case):
    U, S, _ = torch.linalg.svd(
        CASES[case].matrix((20, 24), torch.promote_types(dtype, torch.float64))
    )
    A, unit = ((U * S) @ U.mH).to(dtype), float(S[0]) or 1.0
    assert relative_error(ours(A, lambda x: (x / unit).exp()), exponential(A / unit)) < 1e-5
    found = gradient(lambda A: weighted(ours(A, lambda x: (x / unit).exp())), A)
    exact = gradient(lambda A: weighted(exponential(A / unit)), widened(A))
    assert relative_error(found, exact) < 1e-3
    for rank in 20, RANK:
        found = gradient(lambda A, rank=rank: weighted(ours(A, torch.sqrt, rank)), A)
        assert found.isfinite().all()
    if "subspace" in CASES[case].exact:
        assert relative_error(ours(A, torch.sqrt, RANK), by_eigh(A, torch.sqrt, RANK)) < 1e-4
        check_derivative(case, lambda A: weighted(by_eigh(A, torch.sqrt, RANK)), A, found, 1e-2)


@settings(max_examples=40)
@given(
    values=st.lists(
        st.sampled_from([0, 3e-6, 1e-4, 1, 1.00001, 1.001, -1, 2]), min_size=1, max_size=7
    ),
    dtype=st.sampled_from([torch.float32, torch.complex64]),
    transform=st.sampled_from([gradient, lambda loss, A: torch.func.grad(loss)(A)]),
)
def test_gradient_of_the_exponential_at_any_ties_and_zeros(values, dtype, transform):
    A = with_eigenvalues(values, 2, dtype=dtype)
    exact = gradient(lambda A: weighted(exponential(A)), widened(A))
    assert relative_error(transform(lambda A: weighted(ours(A, torch.exp)), A), exact) < 1e-3


def test_whitening_and_root_of_a_singular_covariance():
    def whiten(values):
        return (values + 1e-5).rsqrt()

    C = torch.tensor(load_digits().data / 16).T.cov()  # Three pixels are always blank.
    assert relative_error(ours(C.float(), whiten), by_eigh(C, whiten)) < 1e-2
    found = gradient(lambda C: weighted(ours(C, whiten)), C.float())
    change = randn(64, 64, seed=2)
    above, below = (weighted(by_eigh(C + x * change, whiten)) for x in (1e-10, -1e-10))
    assert abs((found * change).sum() - (above - below) / 2e-10) < 1e-2 * found.norm()

    X = randn(4, 200)
    for dtype, tolerance in (torch.float32, 1e-2), (torch.bfloat16, 0.3):
        root = ours((X.T @ X).to(dtype), torch.sqrt)
        assert root.dtype == dtype
        assert relative_error(root, by_eigh(X.T @ X, torch.sqrt, 4)) < tolerance


SPECTRA = [[3, 2, 1, -0.5, -4], [2, 2, 2, -1, -1], [1, 0, 0, -1, -2]]


@pytest.mark.parametrize(
    ("values", "dtype", "rank"),
    sampled(itertools.product(SPECTRA, [torch.float64, torch.complex128], [3, 5]), every=3),
)
def test_two_derivatives(dtype, values, rank):
    def call(A, scale=0.7):
        return ours(A, lambda x: (scale * x).exp(), rank)

    A = with_eigenvalues(values, 2, dtype=dtype).requires_grad_()
    scale = torch.tensor([[0.7], [1.3]], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(call(A), by_eigh(A, lambda x: (0.7 * x).exp(), rank))
    for inputs in (A,), (A, scale):
        assert gradcheck(call, inputs, check_forward_ad=True, fast_mode=True)
        # Smaller steps would open gaps over which the gradient's own rounding shows.
        assert gradgradcheck(call, inputs, eps=1e-4, check_fwd_over_rev=True, fast_mode=True)


def test_third_derivative_below_full_rank():
    def slope(A):
        return torch.autograd.grad(weighted(ours(A, torch.exp, 2)), A, create_graph=True)[0]

    assert gradgradcheck(slope, with_eigenvalues([2, 1, 0.3, -1]).requires_grad_(), fast_mode=True)


def test_compiled_transformed_checkpointed_and_exported():
    layer = SpectralMap(4, torch.exp, hermitian=True)
    A = with_eigenvalues([1, 1, 0, 0], 2)
    exact = gradient(lambda A: weighted(exponential(A)), A)
    for call in (
        torch.compile(layer, fullgraph=True, backend="aot_eager"),
        lambda A: checkpoint(layer, A, use_reentrant=False),
        torch.vmap(layer),
        torch.export.export(layer, (A,)).module(),
    ):
        torch.testing.assert_close(gradient(lambda A, call=call: weighted(call(A)), A), exact)


def test_other_inputs():
    A, B = with_eigenvalues([2, 2, 1, 0], 2), randn(6, 2)
    found = gradient(lambda A: weighted(ours(A, normalized)), A[0])
    assert (
        relative_error(found, gradient(lambda A: weighted((A + A.T) / (A + A.T).norm()), A[0]))
        < 1e-6
    )
    torch.testing.assert_close(ours(Product(B, B.T), torch.square), (B @ B.T).matrix_power(2))
    assert not ours(A.requires_grad_(), torch.exp, 0).any()
    assert ours(torch.ones(0, 3, 3), torch.exp).shape == (0, 3, 3)
    assert ours(torch.ones(3, 3, device="meta"), torch.exp).shape == (3, 3)
    result = ours(torch.stack([A[0], A[1] * torch.nan]), torch.ones_like)
    torch.testing.assert_close(result[0], torch.eye(4).double())
    assert result[1].isnan().all()


def test_errors_and_warnings():
    with pytest.raises(ValueError, match="Hermitian part"):
        ours(randn(4, 4), torch.exp)
    with pytest.raises(ValueError, match="square"):
        ours(randn(5, 4), torch.exp)
    with pytest.warns(ConvergenceWarning, match="arbitrary"):
        ours(with_eigenvalues([1, 0, 0]), torch.exp, 2)
    A, powers = with_eigenvalues([2, 1]).requires_grad_(), [2]
    result = ours(A, lambda x: x ** powers[-1])
    powers.append(3)
    with pytest.raises(RuntimeError, match="bind its variables"):
        torch.autograd.grad(result.sum(), A, create_graph=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_steep_function_gets_its_eigenpairs_from_double_precision(dtype):
    Q = torch.linalg.qr(randn(40, 40, dtype=dtype)).Q
    A = (Q * torch.logspace(0, -5.5, 40)) @ Q.mH
    A = ((A + A.mH) / 2).to(torch.complex64 if dtype.is_complex else torch.float32)
    values, V = torch.linalg.eigh(A.to(dtype))
    result = spectral_map(A, 40, torch.rsqrt, hermitian=True)
    assert result.dtype == A.dtype
    assert relative_error(result.to(dtype), (V * values.rsqrt()) @ V.mH) < 1e-5


def test_rank_zero_gives_zeros_and_keeps_nan():
    A = torch.eye(3).repeat(2, 1, 1)
    A[1, 0, 0] = torch.nan
    mapped = spectral_map(A, 0, torch.sqrt, hermitian=True)
    assert not mapped[0].any()
    assert mapped[1].isnan().all()
