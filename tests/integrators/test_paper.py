"""`refine=0` against the paper: its table, its formulas and its starting sketch."""

import numpy as np
import pytest
import scipy.linalg
import torch

from testkit import hadamard
from testkit.kinds import as_operator
from testkit.matrices import decaying, power_law, product, randn
from torch_isvd import Direct, KolmogorovNagumo, Operator, Pairwise, WenYin, integrate, isvd


def projector(Q):
    return Q @ Q.mH


def sketches(count, m, width, dtype=torch.float64, batch=()):
    scales = power_law(m)[:, None]
    return torch.linalg.qr(scales * randn(*batch, count, m, width, dtype=dtype)).Q


def leading_projector(bases):
    vectors = torch.linalg.eigh(projector(bases).mean(-3)).eigenvectors
    return projector(vectors[..., -bases.shape[-1] :])


def test_hadamard_operator_is_the_papers_matrix():
    left, right = (torch.tensor(scipy.linalg.hadamard(n) / n**0.5) for n in (64, 128))
    A = left * hadamard.spectrum(64) @ right[:64]
    operator = hadamard.operator(6, torch.float64)
    torch.testing.assert_close(operator.matmul(torch.eye(128).double()), A)
    torch.testing.assert_close(operator.rmatmul(torch.eye(64).double()), A.T)
    factors = isvd(A, 10, refine=0)
    best = left[:, :10] * hadamard.spectrum(64)[:10] @ right[:10]
    assert hadamard.error(*factors) == pytest.approx(float((product(*factors) - best).norm()))


@pytest.mark.parametrize("count", hadamard.SKETCHES)
@pytest.mark.parametrize("d", [9, pytest.param(11, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("q", [0, 1])
def test_error_table(q, d, count):
    A, options = hadamard.operator(d), {"oversample": 12, "power_iters": q, "refine": 0}
    seeds = range({1: 30, 10: 6}.get(count, 2))
    errors = [hadamard.error(*isvd(A, 10, sketches=count, seed=s, **options)) for s in seeds]
    assert 0.75 <= np.mean(errors) / hadamard.PRINTED[q, d][hadamard.SKETCHES.index(count)] <= 1.10


@pytest.mark.parametrize("tau", [1.0, 0.4])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_one_step_is_the_papers_formula(dtype, tau):
    bases = sketches(6, 40, 3, dtype)
    Q, identity = bases[2].numpy(), np.eye(3)
    X = tau * (np.eye(40) - Q @ Q.conj().T) @ projector(bases).mean(0).numpy() @ Q
    C = scipy.linalg.sqrtm(identity / 2 + scipy.linalg.sqrtm(identity / 4 - X.conj().T @ X))
    found = integrate(bases, integrator=KolmogorovNagumo(max_steps=1, step_size=tau), init=bases[2])
    np.testing.assert_allclose(found, Q @ C + X @ np.linalg.inv(C), atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(6, 100, 3), (6, 30, 3), (20, 30, 3)])
@pytest.mark.parametrize(
    "integrator", [KolmogorovNagumo(tol=1e-15, max_steps=5000), WenYin(tol=1e-8), Direct()]
)
def test_limit_is_the_mean_projectors_leading_subspace(integrator, shape, dtype):
    bases = sketches(*shape, dtype, batch=(2,))
    found = projector(integrate(bases, integrator=integrator))
    torch.testing.assert_close(found, leading_projector(bases), atol=1e-5, rtol=0)


def test_pairwise_is_exact_for_a_pair_and_weighs_an_odd_one_out():
    pair = sketches(2, 30, 3)
    for bases in (pair, pair[[0, 0, 1]]):
        found = projector(integrate(bases, integrator=Pairwise()))
        torch.testing.assert_close(found, leading_projector(bases))


@pytest.mark.parametrize("integrator", [None, WenYin(), Pairwise(), Direct()])
def test_bases_of_one_subspace_average_to_it(integrator):
    Q = sketches(1, 60, 3)[0]
    bases = Q @ torch.linalg.qr(randn(5, 3, 3)).Q
    torch.testing.assert_close(projector(integrate(bases, integrator=integrator)), projector(Q))


def test_default_start_is_the_basis_closest_to_the_rest():
    bases = sketches(7, 40, 3)
    distances = (projector(bases)[:, None] - projector(bases)).square().sum((1, 2, 3))
    found = integrate(bases, integrator=KolmogorovNagumo(max_steps=0))
    torch.testing.assert_close(found, bases[distances.argmin()])


@pytest.mark.parametrize("q", [0, 1])
def test_pipeline_is_algorithm_2_from_the_papers_start(q):
    A, seen = decaying(40, 60), []
    spy = Operator(A.shape, lambda X: seen.append(X) or A @ X, A.T.matmul, dtype=A.dtype)
    stay = KolmogorovNagumo(max_steps=0)
    S = isvd(spy, 3, sketches=7, oversample=2, power_iters=q, refine=0, integrator=stay).S
    seen[0] = seen[0][:, :-3]  # These three columns test that the products are adjoint.
    assert [X.shape[1] for X in seen] == [35] * (q + 1)  # All the sketches in each product.
    Y = torch.stack((torch.matrix_power(A @ A.T, q) @ A @ seen[0]).split(5, dim=1))
    Q = torch.linalg.qr(Y[torch.linalg.svdvals(Y).sum(-1).argmax()]).Q
    torch.testing.assert_close(S, torch.linalg.svdvals(Q.T @ A)[:3])


@pytest.mark.parametrize("options", [{}, {"sampling": "columns"}, {"max_memory": 400_000}])
def test_more_sketches_lower_the_error(options):
    A = decaying(100, 150)
    few, many = (
        (power_law(4) - isvd(as_operator(A), 4, sketches=n, refine=0, **options).S).sum()
        for n in (2, 64)
    )
    assert 0 < many < few / 4
