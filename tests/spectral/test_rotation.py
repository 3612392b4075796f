"""`nearest_rotation` against SciPy, Kabsch's formula and finite differences."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

from testkit.contract import CASES
from testkit.matrices import gradient, randn, relative_error
from torch_isvd import nearest_rotation

from .test_maps import weighted


def kabsch(A):
    U, _, Vh = torch.linalg.svd(A.double())
    return torch.cat([U[..., :-1], U[..., -1:] * torch.det(U @ Vh)[..., None, None]], -1) @ Vh


def with_signed_values(values, count=2):
    left, right = (kabsch(randn(count, len(values), len(values), seed=seed)) for seed in (1, 2))
    return (left * torch.tensor(values, dtype=torch.float64)) @ right


def check_rotation(A):
    """It is a rotation, no other is closer, and the gradient is finite."""
    R, unit = nearest_rotation(A).double(), A.double().abs().amax((-2, -1), keepdim=True) + 1e-300
    assert (R @ R.mT - torch.eye(A.shape[-1])).abs().max() < 1e-5
    assert (torch.det(R) - 1).abs().max() < 1e-4
    assert ((kabsch(A) - R) * A / unit).sum((-2, -1)).max() < 1e-4
    assert gradient(lambda A: weighted(nearest_rotation(A)), A).isfinite().all()


@pytest.mark.parametrize("case", CASES)
def test_contract(case):
    check_rotation(CASES[case].matrix((9, 9), torch.float32))


@settings(max_examples=30)
@given(side=st.integers(1, 5), density=st.floats(0, 1), seed=st.integers(0, 99))
def test_batches_of_small_integers(side, density, seed):
    entries, mask = randn(2, 40, side, side, seed=seed).float()
    check_rotation(entries.round() * (torch.special.ndtr(mask) < density))


@pytest.mark.parametrize("depth", [1, 0])
def test_aligns_points_as_scipy_does(depth):
    X, Y = randn(10, 3) * torch.tensor([1, 1, depth]), randn(10, 3, seed=1)
    expected = Rotation.align_vectors(Y.numpy(), X.numpy())[0].as_matrix()
    torch.testing.assert_close(nearest_rotation((Y.T @ X).numpy()), torch.tensor(expected))


@pytest.mark.parametrize(
    "values", [[1, 1, 1], [2, 1, 0], [1, 1, 0], [3, 2, -1], [2, 2, -1], [1, 0], [3, 2, 2, -1]]
)
def test_derivatives_wherever_the_rotation_is_unique(values):
    A = with_signed_values(values).requires_grad_()
    torch.testing.assert_close(nearest_rotation(A), kabsch(A))
    options = {"check_batched_grad": True, "fast_mode": True}
    assert gradcheck(nearest_rotation, A, check_forward_ad=True, **options)
    assert gradgradcheck(nearest_rotation, A, check_fwd_over_rev=True, **options)
    single, double = (gradient(lambda A: weighted(nearest_rotation(A)), x) for x in (A.float(), A))
    assert relative_error(single, double) < 1e-5


class Layer(torch.nn.Module):
    def forward(self, A):
        return nearest_rotation(A)


def test_compiled_transformed_and_exported():
    A = torch.cat([with_signed_values(values, 10) for values in ([1, 1, 1], [3, 2, -1])])
    expected = gradient(lambda A: weighted(nearest_rotation(A)), A)
    for call in (
        torch.compile(nearest_rotation, fullgraph=True, backend="aot_eager"),
        torch.vmap(nearest_rotation),
        torch.export.export(Layer(), (A,)).module(),
    ):
        torch.testing.assert_close(gradient(lambda A, call=call: weighted(call(A)), A), expected)
    forward, reverse = (
        jacobian(jacobian(nearest_rotation))(A[-1])
        for jacobian in (torch.func.jacfwd, torch.func.jacrev)
    )
    torch.testing.assert_close(forward, reverse)


def test_other_inputs():
    A = randn(3, 3, 3).float()
    assert nearest_rotation(A.bfloat16()).dtype == torch.bfloat16
    assert nearest_rotation(A[:0]).shape == (0, 3, 3)
    A[1, 0, 0], A[2, 0, 0] = torch.nan, torch.inf
    assert relative_error(nearest_rotation(A)[0], kabsch(A[0])) < 1e-5
    assert nearest_rotation(A)[1:].isnan().all()
    with pytest.raises(ValueError, match="square"):
        nearest_rotation(randn(3, 4))
    with pytest.raises(TypeError, match="must be real"):
        nearest_rotation(randn(3, 3, dtype=torch.complex64))
