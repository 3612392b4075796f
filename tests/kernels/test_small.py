"""The Jacobi SVD, the checks, and recorded programs, against PyTorch in float64."""

from random import Random

import pytest
import torch

from testkit.matrices import decaying, exact_svd, gradient, product, randn, widened
from testkit.routes import backend, programs_step_by_step
from testkit.structured import structured
from torch_isvd import isvd, low_rank
from torch_isvd._derivative.programs import low_rank_gradient
from torch_isvd._kernels import small_calls
from torch_isvd._linalg.context import Context
from torch_isvd._matrices.dense import Dense
from torch_isvd._matrices.triplets import Triplets
from torch_isvd._solvers.accuracy.check import Evidence, check, check_by_kernel
from torch_isvd._solvers.accuracy.goal import Goal
from torch_isvd._solvers.accuracy.rounding import GRAM_NOISE, gram_rule_scalars, resolves_with_cut

from .helpers import WITH_EACH_INSTRUCTION_SET

pytestmark = WITH_EACH_INSTRUCTION_SET
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
SHAPES = [(37, 3, 3), (5, 7, 30), (1, 24, 20), (41, 40, 33), (3, 70, 20), (33, 2, 100)]


@pytest.mark.parametrize("dtype", DTYPES)
def test_jacobi_svd_of_structured_batches(dtype):
    unit = torch.finfo(dtype).eps
    for seed in range(25):
        random = Random(seed)
        shape = random.choice([1, 7, 35]), random.randint(1, 12), random.randint(1, 32)
        A = structured(seed, shape, dtype)
        A = random.choice([A, A.mT, A.mT.contiguous(), A.repeat_interleave(2, 2)[..., ::2]])
        U, S, Vh, *_ = small_calls.small_svd(A, count := min(shape[1:]))
        finite = A.isfinite().flatten(1).all(1)
        assert S[~finite].isnan().all()
        A, U, S, Vh = (widened(x[finite]) for x in (A, U, S, Vh))
        size = A.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(dtype).tiny)
        A, S = A / size, S / size[:, 0]
        top = S[:, :1].clamp_min(1)
        assert ((S - torch.linalg.svdvals(A)).abs() <= 20 * unit * top).all(), seed
        assert ((product(U, S, Vh) - A).abs() <= 20 * unit * top[..., None]).all(), seed
        for block in (U.mH, Vh):
            assert ((block @ block.mH - torch.eye(count)).abs() <= 30 * unit).all(), seed
        pivots = U.gather(1, U.abs().argmax(1, keepdim=True))
        assert torch.equal(pivots.real, pivots.abs()), seed


DAMAGES = {
    "none": lambda U, S, Vh: None,
    "a zero vector": lambda U, S, Vh: U[:, 1].zero_(),
    "a long vector": lambda U, S, Vh: Vh[0].mul_(1.01),
    "a value 5 % off": lambda U, S, Vh: S[1].mul_(0.95),
    "a zero value": lambda U, S, Vh: S[1].zero_(),
    "NaN": lambda U, S, Vh: Vh[1, :1].fill_(torch.nan),
    "exchanged vectors": lambda U, S, Vh: U.copy_(U.flip(1)),
    "a wrong sign": lambda U, S, Vh: Vh[1].neg_(),
    "ascending order": lambda U, S, Vh: [x.copy_(x.flip(d)) for x, d in ((U, 1), (S, 0), (Vh, 0))],
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(19, 5, 7), (4, 30, 45)])
def test_the_check_and_its_twin_reject_just_the_damaged_matrix(shape, dtype):
    for scale in (1e-30, 1.0, 1e30):
        A = scale * decaying(*shape, dtype=dtype)
        for name, damage in DAMAGES.items():
            U, S, Vh = exact_svd(A, 2)
            U, S, Vh = U.to(dtype), S.to(dtype.to_real()), Vh.to(dtype).resolve_conj()
            damage(U[1], S[1], Vh[1])
            expected = [index != 1 or name == "none" for index in range(len(A))]
            assert check_by_kernel(A, (U, S, Vh), Goal(2), None)[0][:, 0].tolist() == expected, name
            with backend("torch"):
                arguments = Triplets(U.mH, S, Vh), Evidence(), Goal(2), Context(0, A.device)
                twin = check(Dense(A), *arguments)
            assert (twin is None) if name == "none" else twin.tolist() == expected, name


def test_the_check_rejects_triplets_that_are_not_the_leading_ones():
    A = decaying(3, 5, 7, exponent=2)
    U, S, Vh = exact_svd(A, 3)
    later = U[..., 1:], S[:, 1:], Vh[:, 1:]
    assert not check_by_kernel(A, later, Goal(2), None)[0].any()
    with backend("torch"):
        for evidence in (Evidence(reported=S), Evidence(norm=A.norm(dim=(1, 2))[:, None])):
            arguments = Triplets(later[0].mH, *later[1:]), evidence, Goal(2), Context(0, A.device)
            assert not check(Dense(A), *arguments).any()


@pytest.mark.parametrize("goal", [Goal(3), Goal(3, True), Goal(3, True, True), Goal(4, True, True)])
def test_the_rounding_rule_agrees_with_its_twin(goal):
    drops = 1e-6 ** torch.rand(3000, 4)
    squares = torch.where(torch.rand(3000, 4) < 0.5, drops**0.7, 1 - drops).cumprod(1)
    factor, info = torch.diag_embed(squares[:, : goal.rank].sqrt()), torch.finfo(torch.float32)
    found = small_calls.gram_values(squares, factor, gram_rule_scalars(goal, info), as_core=False)
    expected = resolves_with_cut(squares, squares[:, :1] * GRAM_NOISE * info.eps, goal)
    assert 0.05 < expected.float().mean() < 0.95
    assert (found.resolved[:, 0] != expected).sum() <= 1  # One may lie on the edge.


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_program(shape, dtype):
    A, weights = decaying(*shape, dtype=dtype), randn(*shape, dtype=dtype, seed=7)
    U, S, Vh = (x.to(dtype) for x in exact_svd(A, 2))
    found = low_rank_gradient(A, U, torch.diag_embed(S), Vh, weights)
    exact = gradient(lambda A: (product(*exact_svd(A, 2)) * weights).sum(), A.double())
    assert (found - exact).abs().max() < 500 * torch.finfo(dtype).eps * exact.abs().max()
    # The cotangent of a distance from A has no part in either span, which the checks must allow.
    assert low_rank_gradient(A, U, torch.diag_embed(S), Vh, A - product(U, S, Vh)) is not None


@pytest.mark.parametrize("shape", [*SHAPES, (2, 3, 20, 24), (30, 25)])
def test_a_program_gives_what_its_steps_give(shape):
    def results(A):
        return [*isvd(A, 2), low_rank(A, 2), gradient(lambda A: low_rank(A, 2).abs().sum(), A)]

    for A in (
        decaying(*shape, dtype=torch.float32),
        decaying(*shape).mT,
        decaying(*shape, dtype=torch.complex64),
    ):
        recorded = results(A)
        with programs_step_by_step():
            torch.testing.assert_close(recorded, results(A))
