"""`spectral_map(hermitian=True)` at a low rank of a large matrix."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from testkit.matrices import gradient, randn, relative_error
from torch_isvd import ConvergenceWarning, spectral_map
from torch_isvd._spectral import hermitian

from ...spectral.test_hermitian import by_eigh, ours, with_eigenvalues


@pytest.fixture(autouse=True)
def _no_full_decomposition(monkeypatch):
    monkeypatch.setattr(hermitian, "full_eigh", None)


@pytest.fixture
def _at_any_size(monkeypatch):
    monkeypatch.setattr(hermitian, "_LEAST_SIDE", 0)
    monkeypatch.setattr(hermitian, "_RANK_SHARE", 0.9)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-2), (torch.float64, 1e-7)])
def test_a_large_matrix(dtype, error):
    A = with_eigenvalues([1 / j - 0.01 for j in range(1, 701)], dtype=dtype)
    weights = randn(700, 700)
    assert relative_error(ours(A, torch.rsqrt, 6), by_eigh(A, torch.rsqrt, 6)) < error
    found, expected = (
        gradient(lambda A, call=call: (call(A, torch.rsqrt, 6) * weights).sum(), A)
        for call in (ours, by_eigh)
    )
    assert relative_error(found, expected) < error


@pytest.mark.usefixtures("_at_any_size")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_at_a_kept_tie(dtype):
    A = with_eigenvalues([3, 2, 2, 1, 0, -4], 2, dtype=dtype).requires_grad_()
    call = lambda A: ours(A, torch.log, 3)  # noqa: E731
    assert gradcheck(call, A, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(call, A, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.usefixtures("_at_any_size")
def test_compiled_and_mapped():
    A = with_eigenvalues([3, 2, 2, 1, 0, -4], 2)
    call = lambda A: ours(A, torch.log, 3).sin().sum()  # noqa: E731
    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(gradient(compiled, A), gradient(call, A))
    torch.testing.assert_close(torch.vmap(torch.func.grad(call))(A), gradient(call, A))


def test_a_singular_covariance():
    B = randn(700, 3).float()
    A = B @ B.mT
    root = ours(A, torch.sqrt, 8)
    assert relative_error(root, by_eigh(A, torch.sqrt, 3)) < 1e-5
    assert gradient(lambda A: ours(A, torch.sqrt, 8).sin().sum(), A).isfinite().all()
    with pytest.warns(ConvergenceWarning, match="arbitrary"):
        spectral_map(A, 8, torch.cos, hermitian=True)
    assert ours(A * torch.nan, torch.sqrt, 8).isnan().all()
    with pytest.raises(ValueError, match="Hermitian part"):
        ours(A.tril(), torch.sqrt, 8)
