"""Whichever kernel or LAPACK call goes wrong, the caller gets a right result or a warning."""

import contextlib
import itertools
import warnings
from collections import Counter
from unittest import mock

import pytest
import torch

from testkit.kinds import as_operator
from testkit.matrices import decaying, exact_svd, gradient, product, randn, relative_error
from testkit.routes import backend, programs_step_by_step, route
from tests.sampling import sampled
from torch_isvd import ConvergenceWarning, isvd_ex, isvdvals, low_rank
from torch_isvd._derivative import iterative, tail
from torch_isvd._kernels import launching, library
from torch_isvd._solvers import pipeline

RANK = 3
LAPACK = ("eigh", "svd", "cholesky_ex", "solve_triangular")
# A kernel's results are its first operands. These have more than one, or not at the start.
RESULTS = {
    "ORTHONORMALIZE": (0, 1),
    "COMPLEX_ORTHONORMALIZE": (0, 1),
    "FIX_SIGNS": (0, 2),
    "FIX_PHASES": (0, 2),
    "SMALL_SVD": (0, 1, 2),
    "GRAM_VALUES": (0, 1, 2, 3),
    "TRIDIAGONALIZE": (1,),
    "LANCZOS_STEP": (0, 1, 2),
    "LANCZOS_RUN": (0, 1, 2, 3, 4),
    "AVERAGE_PAIR": (0, 1),
    "CHECK_SOLUTION": (),
    **dict.fromkeys(
        ["SOLVE_SHIFTED", "HERMITIAN_SOLVE_SHIFTED", "SOLVE_DISCARDED", "SMALL_SOLVE_DISCARDED"],
        (0, 1),
    ),
    **dict.fromkeys(["START_VECTORS", "FINISH_VECTORS", "TRANSFORM_VECTORS"], (2,)),
}
# Each takes a result, and the dimension along which its vectors are listed.
FAULTS = {
    "zeros": lambda x, dim: x.zero_(),
    "NaN": lambda x, dim: x.fill_(torch.nan),
    "reversed": lambda x, dim: x.copy_(x.flip(dim)),
    "shifted": lambda x, dim: x.copy_(x.roll(1, dim)),
}
# A shape, a dtype, the route to force, and the backend.
WAYS = {
    "Jacobi": ((20, 6, 5), torch.float32, None, ""),
    "Gram, in lanes": ((24, 14, 40), torch.float32, "direct", ""),
    "Gram, a short side": ((3, 7, 60), torch.float64, "direct", ""),
    "Gram, one matrix": ((1, 200, 210), torch.float32, "direct", ""),
    "Lanczos": ((2, 190, 200), torch.float32, "narrow", ""),
    "complex": ((2, 30, 40), torch.complex64, "direct", ""),
    "complex Lanczos": ((1, 130, 140), torch.complex64, "narrow", ""),
    "LAPACK's eigh": ((2, 30, 40), torch.float32, "direct", "torch"),
    "LAPACK's SVD": ((2, 6, 5), torch.float64, None, "torch"),
    "Lanczos in torch": ((2, 60, 70), torch.float32, "wide", "torch"),
    "accelerator": ((2, 60, 70), torch.float32, "wide", "accelerator"),
}


@contextlib.contextmanager
def watched(on_call):
    """`on_call(name, results)` follows each kernel and LAPACK call. A result is `(tensor, dim)`."""
    start = launching.start

    def kernel(job, operands):
        succeeded, name = start(job, operands), library.Kernel(job[0]).name
        places = RESULTS.get(name, (0, 2) if "EIGH" in name else (0,))
        results = [operands[place] for place in places if operands[place] is not None]
        on_call(name, [(x, 1 if x.shape[1] > 1 else 2) for x in results])
        return succeeded

    def lapack(name, real):
        def call(*arguments, **keywords):
            found = real(*arguments, **keywords)
            results = found if isinstance(found, tuple) else [found]
            floats = [x for x in results if x.dtype != torch.int32]
            on_call(name, [(x, -2 if place == 2 else -1) for place, x in enumerate(floats)])
            return found

        return mock.patch.object(torch.linalg, name, call)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(launching, "start", kernel))
        stack.enter_context(programs_step_by_step())
        for name in LAPACK:
            stack.enter_context(lapack(name, getattr(torch.linalg, name)))
        yield


def is_right_or_warns(call, exact, on_call):
    """Returns whether it was right."""
    with warnings.catch_warnings(record=True) as seen, watched(on_call):
        warnings.simplefilter("always")
        found = call()
    is_right = all(relative_error(*pair) < 0.01 for pair in zip(found, exact, strict=True))
    assert is_right or ConvergenceWarning in [warning.category for warning in seen]
    return is_right


@pytest.fixture(autouse=True)
def _few_steps(monkeypatch):
    """A broken iteration would go on to its limit."""
    monkeypatch.setattr(pipeline, "MAX_STEPS", 25)
    monkeypatch.setattr(iterative, "MAX_STEPS", 40)


@pytest.mark.parametrize(("way", "fault"), sampled(itertools.product(WAYS, FAULTS), every=3))
def test_dense_input(way, fault):
    shape, dtype, forced, choice = WAYS[way]
    A, weights = decaying(*shape, dtype=dtype), randn(*shape, dtype=dtype, seed=5)

    def results(values, project):
        leaf = A.clone().requires_grad_()
        (projected := project(leaf)).backward(weights.to(projected.dtype))
        return values(A), projected.detach(), leaf.grad

    def ours():
        return results(lambda A: isvdvals(A, RANK), lambda A: low_rank(A, RANK))

    exact = results(lambda A: exact_svd(A, RANK)[1], lambda A: product(*exact_svd(A, RANK)))
    iterates = mock.patch.object(
        tail, "_direct_pays", return_value=forced not in ("narrow", "wide")
    )
    with route(forced), backend(choice), iterates:
        counts = Counter()
        assert is_right_or_warns(ours, exact, lambda name, _: counts.update([name]))
        for name, count in counts.items():
            # Every call goes wrong, or just the first or the last; in all its results, or in one.
            for turn, which in (
                (None, slice(None)),
                (None, slice(-1, None)),
                (0, slice(1)),
                (count - 1, slice(None)),
            ):
                turns = iter(range(10**9))

                def spoil(called, results, name=name, turn=turn, which=which, turns=turns):
                    if called == name and turn in (None, next(turns)):
                        for result, dim in results[which]:
                            FAULTS[fault](result, dim)

                is_right = is_right_or_warns(ours, exact, spoil)
                # Only a fault that lasts, in the last resort or in a check, may leave a warning.
                assert is_right or (turn is None and name == "svd"), (name, turn)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", ["eigh", "cholesky_ex", "solve_triangular"])
def test_an_operator(name, fault):
    A, seen = decaying(60, 70, dtype=torch.float32), set()

    def spoil(called, results):
        seen.add(called)
        for result, dim in results if called == name else ():
            FAULTS[fault](result, dim)

    with backend("torch"):
        is_right_or_warns(lambda: [isvdvals(as_operator(A), RANK)], [exact_svd(A, RANK)[1]], spoil)
    assert name in seen


@pytest.mark.parametrize("choice", ["torch", "accelerator"])
def test_isvd_ex_does_not_raise_when_lapack_does(choice):
    A, error = decaying(3, 30, 40), torch.linalg.LinAlgError("it failed to converge")
    with backend(choice), mock.patch.object(torch.linalg, "eigh", side_effect=error):
        _, S, _, info = isvd_ex(A, RANK)
        assert info.converged.all()
        torch.testing.assert_close(S, exact_svd(A, RANK)[1])
        with mock.patch.object(torch.linalg, "svd", side_effect=error):
            info = isvd_ex(A, RANK).info
            assert info.finite.all()
            assert not info.converged.any()
            with pytest.warns(ConvergenceWarning):
                gradient(lambda A: low_rank(A, RANK).sum(), A)


def test_with_fixed_work_the_check_only_sets_converged():
    A = decaying(2, 30, 40, exponent=3)

    def spoil(called, results):
        for result, _ in results if called == "eigh" else ():
            result.zero_()

    with backend("torch"):
        assert isvd_ex(A, RANK, refine=6).info.converged.all()
        with watched(spoil):
            info = isvd_ex(A, RANK, refine=6).info
    assert not info.converged.any()
    assert not info.direct.any()
