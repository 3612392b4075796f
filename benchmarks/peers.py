"""The other truncated SVDs, each at its fastest settings that reach a given error."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from .measure import seconds
from .one_liners import EQUAL_BELOW, sketch_settings, svd_lowrank
from .workloads import value_error


def scikit_learn(A: Tensor, rank: int, q: int, niter: int) -> np.ndarray:
    options = {"n_oversamples": q - rank, "n_iter": niter, "random_state": 0}
    return np.stack([randomized_svd(matrix, rank, **options)[1] for matrix in A.numpy()])


def scipy_svds(A: Tensor, rank: int, solver: str, tol: float) -> np.ndarray:
    values = (svds(M, rank, tol=tol, solver=solver, random_state=0)[1] for M in A.numpy())
    return np.stack([np.sort(row)[::-1] for row in values])


def fastest(
    run: Callable[..., object], settings: list[tuple], good: Callable[[object], bool]
) -> tuple | None:
    """The quickest of `settings` whose result is `good`."""
    times = {}
    for setting in settings:
        results: list[object] = []
        taken = seconds(lambda s=setting, r=results: r.append(good(run(*s))))
        if results[0]:
            times[setting] = taken
    return min(times, key=times.__getitem__, default=None)


def _is_good(exact: Tensor, error: float) -> Callable[[object], bool]:
    return lambda values: value_error(values, exact) <= max(error, EQUAL_BELOW)


def matched_svd_lowrank(A: Tensor, exact: Tensor, error: float) -> tuple[int, int]:
    """The quickest `q, niter` whose values are at least as accurate as `error`."""
    rank, good = exact.shape[-1], _is_good(exact, error)
    cheapest = sorted(sketch_settings(A, rank, good), key=lambda s: s[0] * (s[1] + 1))[:3]
    # It draws its own sketch, so it may need one iteration fewer or more.
    near = [(q, niter + more) for q, niter in cheapest for more in (-1, 0, 1) if niter + more >= 0]
    return fastest(lambda q, niter: svd_lowrank(A, rank, q, niter)[1], near, good)


def matched_numpy_peers(
    A: Tensor, exact: Tensor, error: float, q: int, niter: int
) -> dict[str, Callable]:
    """scikit-learn from the settings that suit `svd_lowrank`, and SciPy at its loosest that do."""
    rank, good = exact.shape[-1], _is_good(exact, error)
    niter = next(n for n in range(niter, 99) if good(scikit_learn(A, rank, q, n)))
    solvers = [("arpack", 0.1), ("arpack", 0.03), ("propack", 0.1)]
    solver = fastest(lambda *s: _or_nan(scipy_svds, A, rank, *s), solvers, good) or ("arpack", 0)
    return {
        "randomized_svd": lambda: scikit_learn(A, rank, q, niter),
        "svds": lambda: scipy_svds(A, rank, *solver),
    }


def _or_nan(run: Callable, A: Tensor, rank: int, *settings: object) -> object:
    try:
        return run(A, rank, *settings)
    except np.linalg.LinAlgError:  # PROPACK gives up on some inputs.
        return np.full((len(A), rank), np.nan)
