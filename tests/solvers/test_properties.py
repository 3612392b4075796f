"""Properties over drawn spectra, with ties, zeros and extreme scales."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from testkit.contract import check_factors
from testkit.kinds import as_operator
from testkit.matrices import gradient, randn, with_spectrum
from testkit.routes import BACKENDS, backend
from torch_isvd import isvd, isvdvals, low_rank

# Each value over the one before: 1 is a tie, and 0 ends the spectrum.
RATIOS = st.sampled_from([1.0, 1.0, 0.999, 0.9, 0.5, 0.1, 1e-3, 0.0]) | st.floats(0.3, 1.0)
OPTIONS = st.sampled_from([{}, {"sketches": 3}, {"power_iters": 1}])
CHOICES = st.sampled_from(BACKENDS)


@st.composite
def problems(draw, batch=()):
    m, n = (draw(st.integers(1, 12) | st.integers(30, 140)) for _ in range(2))
    head = [1.0, *draw(st.lists(RATIOS, max_size=12))]
    tail = [draw(st.sampled_from([1.0, 0.99, 0.9, 0.5]))] * min(m, n)
    values = torch.tensor(head + tail, dtype=torch.float64).cumprod(0)
    dtype = draw(st.sampled_from([torch.float32, torch.float64, torch.complex64]))
    scale = draw(st.sampled_from([1.0, 1e-28, 1e28, 1e-12, 1e15]))
    A = with_spectrum(scale * values, *batch, m, n, dtype=dtype, seed=draw(st.integers(0, 99)))
    return A, draw(st.integers(1, min(m, n, 12)))


def assert_same_values(first, second):
    rounding = 20 * torch.finfo(first.dtype).eps * first[..., :1]
    assert ((first - second).abs() <= 1e-2 * first + rounding).all()


@given(problems(), OPTIONS, st.sampled_from([torch.clone, as_operator]), CHOICES)
def test_factors_are_orthonormal_ordered_and_right(problem, options, convert, choice):
    A, rank = problem
    with backend(choice):
        check_factors(A, rank, *isvd(convert(A), rank, **options))


@given(problems(), st.sampled_from([0, 1, 3]), CHOICES)
def test_fixed_work_is_orthonormal_and_never_too_large(problem, refine, choice):
    A, rank = problem
    with backend(choice):
        U, S, Vh = isvd(A, rank, refine=refine)
    eps = torch.finfo(S.dtype).eps
    for block in (U.mH, Vh):
        assert (block @ block.mH - torch.eye(rank)).abs().max() < 50 * eps
    assert (torch.linalg.svdvals(A)[:rank] + 50 * eps * S[0] >= S).all()


@given(problems(), OPTIONS)
def test_transposition(problem, options):
    A, rank = problem
    assert_same_values(isvdvals(A, rank, **options), isvdvals(A.mH, rank, **options))


@given(problems(), st.sampled_from([-1.0, 3.0, 1e-4, 1e5]))
def test_scaling(problem, factor):
    A, rank = problem
    assert_same_values(isvdvals(A, rank) * abs(factor), isvdvals(A * factor, rank))


@given(problems(batch=(3,)), OPTIONS)
def test_batch_against_loop(problem, options):
    A, rank = problem
    A[1] = randn(*A.shape[1:])
    looped = torch.stack([isvdvals(matrix, rank, **options) for matrix in A])
    assert_same_values(isvdvals(A, rank, **options), looped)


@given(problems(), st.sampled_from([{}, {"refine": 1}]))
def test_gradients_are_finite(problem, options):
    A, rank = problem

    def loss(A):
        U, S, Vh = isvd(A, rank, **options)
        return (U.sum() + S.sum() + Vh.sum() + low_rank(A, rank, **options).sum()).real

    assert gradient(loss, A).isfinite().all()
