"""The contract over every route, kind of input and integrator."""

import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

from testkit.contract import (
    CASES,
    RANK,
    check_derivative,
    check_factors,
    check_gradients,
    check_values,
)
from testkit.kinds import as_operator, as_sparse, through
from testkit.matrices import decaying, exact_svd, gradient, product, randn, with_spectrum
from testkit.routes import BACKENDS, backend, route
from torch_isvd import Direct, KolmogorovNagumo, Pairwise, WenYin, isvd, low_rank

every_case = pytest.mark.parametrize("case", CASES)

KINDS = {
    "dense": isvd,
    "operator": through(as_operator),
    "coo": through(lambda A: as_sparse(A, torch.sparse_coo)),
    "csr": through(lambda A: as_sparse(A, torch.sparse_csr)),
    "csc": through(lambda A: as_sparse(A, torch.sparse_csc)),
}
FOREIGN = {
    "numpy": through(lambda A: A.numpy()),
    "scipy": through(lambda A: scipy.sparse.coo_array(A.numpy())),
    "linear operator": through(lambda A: scipy.sparse.linalg.aslinearoperator(A.numpy())),
}
# A shape, the route to force if any, and the options.
ROUTES = {
    "tiny": ((8, 6), None, {}),
    "direct": ((150, 60), "direct", {}),
    "narrow lanczos": ((120, 110), "narrow", {}),
    "16-bit products": ((120, 110), "split", {}),
    "wide lanczos": ((120, 130), "wide", {}),
    "subspace": ((70, 90), "subspace", {}),
    "fixed subspace": ((70, 90), None, {"refine": 12}),
    "fixed lanczos": ((140, 150), None, {"refine": 6}),
    "lanczos that fills the short side": ((20, 30), None, {"sketches": 3, "power_iters": 1}),
    "power iterations": ((70, 90), None, {"power_iters": 2}),
    "columns": ((70, 90), None, {"sampling": "columns"}),
    "little memory": ((70, 90), None, {"sketches": 9, "max_memory": 500_000}),
}
every_backend = pytest.mark.parametrize("choice", BACKENDS)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("kind", [*KINDS, *FOREIGN])
def test_values_of_every_kind(kind, dtype, case):
    check_values(case, {**KINDS, **FOREIGN}[kind], dtype)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("name", ROUTES)
def test_values_on_every_route(name, dtype, case):
    shape, forced, options = ROUTES[name]
    for choice in BACKENDS:
        with route(forced), backend(choice):
            check_values(case, isvd, dtype, shape, **options)


@every_case
@pytest.mark.parametrize("integrator", [KolmogorovNagumo(), WenYin(), Pairwise(), Direct()])
def test_every_integrator(integrator, case):
    check_values(case, isvd, sketches=5, integrator=integrator)
    check_gradients(case, isvd, shape=(40, 30), sketches=3, integrator=integrator)


@every_case
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_of_every_kind(kind, case):
    check_gradients(case, KINDS[kind])


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(90, 70), (12, 13)])
@every_backend
def test_gradients_in_every_dtype(choice, shape, dtype, case):
    with backend(choice):
        check_gradients(case, isvd, dtype, shape)


@every_case
@pytest.mark.parametrize(("forced", "choice"), [("narrow", ""), ("wide", "accelerator")])
def test_gradients_on_the_sketched_routes(forced, choice, case):
    with route(forced), backend(choice):
        check_gradients(case, isvd, torch.float32, (90, 70))


@every_case
@pytest.mark.parametrize("options", [{}, {"refine": 0}, {"refine": 1}])
def test_rough_forwards_have_finite_gradients(options, case):
    A = CASES[case].matrix(dtype=torch.float32).requires_grad_()
    U, S, Vh = isvd(A, RANK, **options)
    (U.sum() + S.sum() + Vh.sum() + low_rank(A, RANK, **options).sum()).backward()
    assert A.grad.isfinite().all()
    torch.testing.assert_close(U.mT @ U, torch.eye(RANK))
    torch.testing.assert_close(Vh @ Vh.mT, torch.eye(RANK))


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_low_rank_needs_a_gap_only_at_the_cut(dtype, case):
    A = CASES[case].matrix(dtype=dtype)
    weights = randn(*A.shape, dtype=dtype, seed=9)
    tol, rtol = (3e-6, 1e-2) if dtype == torch.float32 else (1e-12, 1e-4)
    found = gradient(lambda A: (low_rank(A, RANK, tol=tol) * weights).real.sum(), A)
    assert found.abs().max() < 1e3
    if "subspace" in CASES[case].exact:
        reference = lambda A: (product(*exact_svd(A, RANK)) * weights).real.sum()  # noqa: E731
        check_derivative("low_rank", reference, A, found, rtol)


@pytest.mark.parametrize("options", [{}, {"refine": 12}, {"tol": 1e-5}])
@every_backend
def test_batch_of_every_case_at_once(choice, options):
    A = torch.stack([case.matrix(dtype=torch.float32) for case in CASES.values()])
    with backend(choice):
        check_factors(A, RANK, *isvd(A, RANK, **options))


@every_case
@pytest.mark.parametrize("options", [{}, {"sketches": 2}, {"refine": 12}])
def test_warm_start_from_an_unrelated_matrix(options, case):
    init = isvd(decaying(200, 210, seed=5).float(), RANK)
    check_values(case, isvd, shape=(200, 210), init=init, **options)


@every_backend
@pytest.mark.parametrize("scale", [1e-11, 1e-9, 1e-7])
def test_a_small_matrix_of_exactly_the_rank_is_reproduced_to_rounding(scale, choice):
    A = torch.zeros(3, 68, 50)
    A[0, 3, 5], A[1, 7, 7], A[1, 9, 1] = scale, 2 * scale, scale
    A[2] = randn(68, 2, dtype=A.dtype) @ randn(2, 50, dtype=A.dtype) * scale
    with route("direct"), backend(choice):
        for batch in (A, A[1:]):
            check_factors(batch, 2, *isvd(batch, 2))


@every_backend
def test_rounding_noise_does_not_count_as_a_discarded_value(choice):
    A = with_spectrum(torch.tensor([1, 0.7, 1e-3, 5e-4], dtype=torch.float64), 40, 17, 47)
    with backend(choice):
        check_factors(A, 4, *isvd(A, 4))
