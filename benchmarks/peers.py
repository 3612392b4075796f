"""The other truncated SVDs, each at its fastest settings that reach a given error."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from .measure import seconds
from .workloads import value_error

EQUAL_BELOW = 1e-4
MAX_ITERATIONS = 16


def svd_lowrank(A: Tensor, rank: int, q: int, niter: int) -> tuple[Tensor, Tensor, Tensor]:
    torch.manual_seed(0)
    U, S, V = torch.svd_lowrank(A, q=q, niter=niter)
    return U[..., :rank], S[..., :rank], V[..., :rank].mT


def gram_eigh(A: Tensor, rank: int) -> Tensor:
    """With both sets of vectors."""
    A = A.mT if A.shape[-2] > A.shape[-1] else A
    squares, U = torch.linalg.eigh(A @ A.mT)
    S = squares[..., -rank:].flip(-1).sqrt()
    (U[..., -rank:].flip(-1).mT @ A).div_(S[..., None])
    return S


def scikit_learn(A: Tensor, rank: int, q: int, niter: int) -> np.ndarray:
    options = {"n_oversamples": q - rank, "n_iter": niter, "random_state": 0}
    return np.stack([randomized_svd(matrix, rank, **options)[1] for matrix in A.numpy()])


def scipy_svds(A: Tensor, rank: int, solver: str, tol: float) -> np.ndarray:
    values = (svds(M, rank, tol=tol, solver=solver, random_state=0)[1] for M in A.numpy())
    return np.stack([np.sort(row)[::-1] for row in values])


def sketch_settings(A: Tensor, exact: Tensor, target: float) -> list[tuple[int, int]]:
    """For each width, the fewest iterations that reach `target`, from one run of the iteration."""
    rank, found = exact.shape[-1], []
    for factor in (1.25, 1.5, 2, 2.5, 3, 4):
        q = min(4 * math.ceil(factor * rank / 4), *A.shape[-2:])
        torch.manual_seed(0)
        B = torch.randn(q, A.shape[-1], device=A.device)
        for niter in range(MAX_ITERATIONS):
            B = torch.linalg.qr(A @ B.mT).Q.mT @ A
            squares = torch.linalg.eigvalsh((B @ B.mT).cpu().double())
            if value_error(squares.flip(-1).sqrt(), exact) <= target:
                found.append((q, niter))
                break
    return sorted(set(found))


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


def tuned_peers(A: Tensor, exact: Tensor, error: float, *, everyone: bool) -> dict[str, Callable]:
    """Calls that return singular values at least as accurate as `error`."""
    rank, target = exact.shape[-1], max(error, EQUAL_BELOW)

    def good(values: object) -> bool:
        return value_error(values, exact) <= target

    # Each implementation draws its own sketch, so it may need one iteration fewer or more.
    base = sketch_settings(A, exact, target)
    cheapest = sorted(base, key=lambda s: s[0] * (s[1] + 1))[:4]
    near = [(q, niter + more) for q, niter in cheapest for more in (-1, 0, 1) if niter + more >= 0]
    families = {"svd_lowrank": (lambda q, niter: svd_lowrank(A, rank, q, niter)[1], near)}
    if everyone and A.is_cpu:
        solvers = [("arpack", 0.3), ("arpack", 0.1), ("arpack", 0.03), ("propack", 0.1)]
        few = [setting for setting in near if setting[0] in (cheapest[0][0], cheapest[1][0])]
        families["randomized_svd"] = (lambda *s: scikit_learn(A, rank, *s), few)
        families["svds"] = (lambda *s: _or_nan(scipy_svds, A, rank, *s), solvers)
    peers: dict[str, Callable] = {}
    for name, (run, settings) in families.items():
        if (best := fastest(run, settings, good)) is not None:
            peers[f"{name}{best}"] = lambda run=run, best=best: run(*best)
    peers["Gram eigh"] = lambda: gram_eigh(A, rank)
    if everyone:
        peers["linalg.svd"] = lambda: torch.linalg.svd(A, full_matrices=False).S
    return peers


def _or_nan(run: Callable, A: Tensor, rank: int, *settings: object) -> object:
    try:
        return run(A, rank, *settings)
    except np.linalg.LinAlgError:  # PROPACK gives up on some inputs.
        return np.full((len(A), rank), np.nan)
