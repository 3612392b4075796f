"""`ieigh` and `isvd` against SciPy's `eigsh` on a graph, and `ieigh` against PyTorch's `eigh`."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

from testkit.graphs import community_graph
from torch_isvd import ieigh, isvd

from .measure import NUMPY_PAUSE, interleaved, machine, print_table
from .resident import resident_growth

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6)
ROUNDING = 1e-5  # Errors below this are float32's own, and count as equal.


def megabytes(call: Callable[[], object]) -> float:
    with resident_growth() as growth:
        call()
        return growth() / 1e6


def graph_row(A: csr_array, rank: int, name: str, rounds: int) -> list[str]:
    """`eigsh` gets the loosest tolerance that matches our error in what the function promises.

    That is the values for `isvd`. `ieigh` promises the span too, so its residuals count as well.
    """
    which, ours = ("LA", ieigh) if name == "ieigh" else ("LM", isvd)
    start = np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype)
    theirs = partial(eigsh, A, rank, which=which, v0=start)
    exact = np.sort(abs(eigsh(A.astype(float), rank, which=which, tol=1e-7)[0]))

    def error(values: np.ndarray, vectors: np.ndarray | None) -> float:
        worst = abs(np.sort(abs(values)) / exact - 1).max()
        if name == "ieigh":
            residuals = np.linalg.norm(A @ vectors - vectors * values, axis=0)
            worst = max(worst, residuals.max() / exact[-1])
        return max(worst, ROUNDING)

    result = [x.numpy() for x in ours(A, rank)]
    target = error(*result) if name == "ieigh" else error(result[1], None)
    tol = next((x for x in TOLERANCES if error(*theirs(tol=x)) <= target), TOLERANCES[-1])
    calls = {"ours": lambda: ours(A, rank), "eigsh": lambda: theirs(tol=tol)}
    own, other = interleaved(calls, rounds, budget=12, pause=NUMPY_PAUSE).values()
    memory = " / ".join(f"{megabytes(call):.0f}" for call in calls.values())
    return [
        name,
        str(rank),
        f"{target:.0e}",
        f"{tol:g}",
        f"{own:.2f}",
        f"{other / own:.2f}",
        memory,
    ]


def dense_rows(side: int, rank: int, rounds: int) -> Iterator[list[str]]:
    """A forward and a backward, with a loss on the values and the vectors."""
    Q, j = torch.linalg.qr(torch.randn(side, side)).Q, torch.arange(1.0, side + 1)
    noise, weights = torch.randn(side, side), torch.randn(side, rank)

    def step(A: torch.Tensor, is_ours: bool) -> None:
        values, V = ieigh(A, rank) if is_ours else (x[..., -rank:] for x in torch.linalg.eigh(A))
        torch.autograd.grad(values.sum() + (V * weights).square().sum(), A)

    matrices = {"1/j": (Q / j) @ Q.T, "1/√j": (Q / j**0.5) @ Q.T, "noise": noise + noise.T}
    for name, A in matrices.items():
        calls = {str(x): partial(step, A.requires_grad_(), x) for x in (True, False)}
        own, other = interleaved(calls, rounds).values()
        yield [name, f"{1000 * own:.0f}", f"{other / own:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    nodes, side, rounds = (400, 60, 1) if parser.parse_args().quick else (200_000, 1500, 3)
    torch.manual_seed(0)
    print(machine())
    graph = community_graph(nodes)
    indices = (x.int().numpy() for x in (graph.col_indices(), graph.crow_indices()))
    A = csr_array((graph.values().numpy(), *indices), shape=graph.shape)
    print_table(
        ["Function", "Rank", "Error", "eigsh's tol", "Seconds", "Speed-up", "MB, ours / eigsh's"],
        (graph_row(A, rank, name, rounds) for name in ("ieigh", "isvd") for rank in (20, 32)),
    )
    print_table(["Spectrum", "Step, ms", "Speed-up over eigh"], dense_rows(side, 16, 2 * rounds))


if __name__ == "__main__":
    main()
