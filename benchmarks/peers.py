"""The other truncated SVDs, each at its fastest settings that reach a given error."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from .measure import seconds
from .one_liners import EQUAL_BELOW, sketch_settings, svd_lowrank
from .workloads import value_error


def scikit_learn(A: Tensor, rank: int, q: int, niter: int) -> np.ndarray:
    options = {"n_oversamples": q - rank, "n_iter": niter, "random_state": 0}
    return np.stack([randomized_svd(matrix, rank, **options)[1] for matrix in A.numpy()])


def scipy_svds(A: Tensor, rank: int, solver: str, tol: float) -> Tensor:
    """Of a dense batch, or of one matrix in compressed rows. NaN where the solver gives up."""
    if A.layout == torch.strided:
        matrices = list(A.numpy())
    else:
        parts = (x.numpy() for x in (A.values(), A.col_indices(), A.crow_indices()))
        matrices = [scipy.sparse.csr_array(tuple(parts), A.shape)]
    try:
        values = [svds(M, rank, tol=tol, solver=solver, random_state=0)[1] for M in matrices]
    except np.linalg.LinAlgError:
        return torch.full((len(matrices), rank), torch.nan)
    return torch.tensor(np.stack(values)).sort(descending=True).values


def scipy_gram_eigh(A: Tensor, rank: int) -> Tensor:
    """Only the wanted eigenpairs of the Gram matrix, and then the other set of vectors."""
    values = []
    for M in A.numpy():
        M = M.T if M.shape[0] > M.shape[1] else M
        wanted = [len(M) - rank, len(M) - 1]
        squares, U = scipy.linalg.eigh(M @ M.conj().T, subset_by_index=wanted, check_finite=False)
        values.append(np.sqrt(squares.clip(min=0))[::-1])
        U.conj().T @ M
    return torch.tensor(np.stack(values))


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
    solver = fastest(lambda *s: scipy_svds(A, rank, *s), solvers, good) or ("arpack", 0)
    return {
        "randomized_svd": lambda: scikit_learn(A, rank, q, niter),
        "svds": lambda: scipy_svds(A, rank, *solver),
    }
