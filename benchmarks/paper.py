"""The paper's experiments: `python -m benchmarks.paper {table,wide,scale,integrators}`."""

import argparse
import resource
import statistics
import time

import torch

from testkit import hadamard
from torch_isvd import Direct, KolmogorovNagumo, Pairwise, WenYin, isvd, isvd_ex

from .measure import interleaved, machine, print_table

PAPER = {"oversample": hadamard.OVERSAMPLE, "refine": 0}
REPEATS = {9: 10, 11: 5, 13: 2}  # One beyond these.
SINGLE_REPEATS = 15  # One sketch is cheap, and its error varies most.


def mean_error(d: int, repeats: int, **options) -> float:
    A, options = hadamard.operator(d), {**PAPER, **options}
    results = (isvd(A, hadamard.RANK, seed=seed, **options) for seed in range(repeats))
    return statistics.mean(hadamard.error(*result) for result in results)


def table(sizes: list[int]) -> None:
    def row(q: int, d: int) -> list[object]:
        cells: list[object] = [q, d]
        for count, printed in zip(hadamard.SKETCHES, hadamard.PRINTED[q, d], strict=True):
            repeats = SINGLE_REPEATS if count == 1 else REPEATS.get(d, 1)
            error = mean_error(d, repeats, sketches=count, power_iters=q)
            cells.append(f"{error:.2e} ({error / printed:.2f})")
        return cells

    header = ["q", "d", *(f"N = {count}" for count in hadamard.SKETCHES)]
    print_table(header, (row(q, d) for d in sizes for q in (0, 1)))


def wide(sizes: list[int]) -> None:
    def cell(d: int, width: int) -> str:
        try:
            return f"{mean_error(d, 1, sketches=1, oversample=width - hadamard.RANK):.2e}"
        except MemoryError:
            return "refused: does not fit"

    printed = {22: 1.90e-1, 500: 4.63e-2, 1000: 3.40e-2, 3000: 2.06e-2, 4400: 1.73e-2}
    rows = ([w, cell(15, w), cell(19, w), f"{error:.2e}"] for w, error in printed.items())
    print_table(["Width", "d = 15", "d = 19", "Printed for d = 19"], rows)


def scale(sizes: list[int]) -> None:
    start = time.perf_counter()
    error = mean_error(19, 1, sketches=200)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    cells = [f"{error:.2e}", f"{time.perf_counter() - start:.0f} s", f"{peak / 1e9:.1f} GB"]
    print_table(["Error", "Time", "Peak resident memory"], [cells])


def integrators(sizes: list[int]) -> None:
    A = hadamard.operator(11)
    calls = {
        type(integrator).__name__: lambda integrator=integrator: isvd_ex(
            A, hadamard.RANK, sketches=50, integrator=integrator, **PAPER
        )
        for integrator in (KolmogorovNagumo(), WenYin(), Pairwise(), Direct())
    }
    times, rows = interleaved(calls, 3), []
    for name, call in calls.items():
        *factors, info = call()
        error = f"{hadamard.error(*factors):.2e}"
        rows.append([f"`{name}`", int(info.integration_steps), error, f"{times[name] * 1e3:.0f}"])
    print_table(["Integrator", "Steps", "Error", "Whole call, ms"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, wide, scale, integrators)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--d", type=int, nargs="+", default=range(9, 20, 2), help="for the table")
    arguments = parser.parse_args()
    print(machine())
    with torch.no_grad():
        parts[arguments.part](arguments.d)
