"""`isvd` on the kinds of input that are hardest for it, each beside the best peer."""

import argparse
import functools

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, svds

from torch_isvd import isvd, pca

from .measure import NUMPY_PAUSE, interleaved, machine, print_table
from .one_liners import EQUAL_BELOW, svd_lowrank
from .peers import matched_svd_lowrank
from .survey import Result, Workload, error, forward

SINGLE, COMPLEX, SLOW, STEEP = torch.float32, torch.complex64, "slow, j^-0.5", "fast, 0.9^j"
GROUPS = {
    "one": [
        Workload(1, 500, 500, 8, SLOW, SINGLE),
        Workload(1, 600, 520, 12, SLOW, SINGLE),
        Workload(1, 1000, 1000, 10, "slow, j^-1", SINGLE),
        Workload(1, 1200, 1100, 16, SLOW, SINGLE),
    ],
    "complex": [
        Workload(1, 900, 900, 48, SLOW, COMPLEX),
        Workload(256, 64, 64, 8, SLOW, COMPLEX),
        Workload(20_000, 4, 4, 2, SLOW, COMPLEX),
    ],
    "steep": [
        Workload(1, 250, 250, 60, STEEP, SINGLE),
        Workload(1, 1024, 1024, 100, STEEP, SINGLE),
        Workload(1, 600, 600, 64, STEEP, COMPLEX),
        Workload(1, 256, 256, 256, SLOW, SINGLE),
        Workload(1, 1024, 1024, 1024, "flat, Gaussian", SINGLE),
        Workload(1, 500, 500, 500, SLOW, COMPLEX),
    ],
    "tiny": [Workload(100_000, 3, 3, 2, "flat, Gaussian", SINGLE)],
    "large": [Workload(1, 4096, 11008, 512, "flat, Gaussian", SINGLE)],
}
HALF = Workload(1, 2048, 2048, 64, SLOW, torch.bfloat16)


def half() -> Result:
    """The peer is our own time in float32."""
    A = HALF.matrices()
    calls = {x: functools.partial(isvd, x, HALF.rank) for x in (A, A.float())}
    return Result(HALF, *interleaved(calls, 15).values(), "isvd in float32")


def beside_svd_lowrank(workload: Workload) -> Result:
    (A, exact), rank = workload.make(), workload.rank
    q, niter = matched_svd_lowrank(A, exact, error(isvd(A, rank).S, exact))
    calls = {"ours": lambda: isvd(A, rank), "peer": lambda: svd_lowrank(A, rank, q, niter)}
    return Result(workload, *interleaved(calls, 30).values(), f"svd_lowrank({q}, {niter})")


def counts() -> Result:
    """`pca` of word counts: a hundred words a document, from one of 200 topics by Zipf's law."""
    rows, columns, rank, random = 50_000, 20_000, 50, np.random.default_rng(0)
    places = np.floor(columns ** random.random((rows, 100))).astype(int) - 1
    shifts = random.integers(200, size=(rows, 1)) * 97 * (random.random(places.shape) < 0.5)
    indices = np.arange(rows).repeat(100), ((places + shifts) % columns).ravel()
    X = scipy.sparse.csr_array((np.ones(places.size, np.float32), indices), (rows, columns))

    def propack(X, tol):
        mean = X.mean(0).astype(X.dtype)
        products = (
            (lambda v: X @ v.ravel() - mean @ v.ravel()),
            lambda u: X.T @ u.ravel() - mean * u.sum(),
        )
        centered = LinearOperator(X.shape, *products, dtype=X.dtype)
        values = svds(centered, rank, tol=tol, solver="propack", random_state=0)[1]
        return torch.tensor(np.sort(values)[None, ::-1].copy())

    exact = propack(X.astype(float), 1e-6)
    target = max(error(pca(X, rank).S[None], exact), EQUAL_BELOW)
    tol = next(tol for tol in (0.3, 0.1, 0.03, 0.01, 0) if error(propack(X, tol), exact) <= target)
    calls = {"ours": lambda: pca(X, rank), "peer": lambda: propack(X, tol)}
    times = interleaved(calls, 3, pause=NUMPY_PAUSE).values()
    return Result(f"`pca` of {rows} × {columns} sparse counts, rank {rank}", *times, "PROPACK")


def rows(groups: list[str]):
    for group in groups:
        own = {"half": half, "counts": counts}.get(group)
        measure = beside_svd_lowrank if group == "one" else functools.partial(forward, device="cpu")
        for result in [own()] if own else map(measure, GROUPS[group]):
            times = (f"{1e3 * time:.3g}" if time < 1 else round(1e3 * time) for time in result[1:3])
            yield result.workload, *times, result.peer_name, f"{result.peer / result.ours:.2f}"


if __name__ == "__main__":
    names = [*GROUPS, "half", "counts"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=names, default=names)
    print(machine())
    print_table(
        ["Input", "Ours, ms", "Peer, ms", "Peer", "Ratio"], rows(parser.parse_args().groups)
    )
