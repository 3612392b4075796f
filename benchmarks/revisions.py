"""This checkout beside others, timed in turns. Each other folder must hold a built `torch_isvd`."""

import argparse
import contextlib
import multiprocessing
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

_CALLS = {}


def _build(path: str, rank: int, kind: str, is_compiled: bool):
    from torch_isvd import isvd, low_rank  # From the folder that this process was started on.

    A = torch.load(path)
    leaf, weights = A.clone().requires_grad_(), torch.randn_like(A)
    work = (
        (lambda A: isvd(A, rank))
        if kind == "forward"
        else lambda A: (low_rank(A, rank) * weights).sum()
    )
    if is_compiled:
        torch.compiler.reset()
        work = torch.compile(work, fullgraph=True, dynamic=False)
    return (lambda: work(A)) if kind == "forward" else lambda: torch.autograd.grad(work(leaf), leaf)


def _best_seconds(*case: object) -> float:
    """Of the calls that fit in a tenth of a second, in a worker process."""
    if case not in _CALLS:
        _CALLS[case] = _build(*case)
        _CALLS[case]()
    times: list[float] = []
    while len(times) < 2 or sum(times) < 0.1:
        start = time.perf_counter()
        _CALLS[case]()
        times.append(time.perf_counter() - start)
    time.sleep(0.03)  # Until this process's threads have stopped spinning.
    return min(times)


def _use(folder: str) -> None:
    sys.path.insert(0, folder)
    from torch_isvd._kernels import library

    if Path(library.__file__).resolve().parents[2] != Path(folder).resolve() or not library.load():
        raise FileNotFoundError(f"{folder} holds no torch_isvd with compiled kernels")


def main() -> None:
    from .measure import machine, print_table
    from .workloads import LAYERS, SHAPES, synthetic, workload

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["rows", "layers"])
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--compiled", action="store_true", help="also compile this checkout's call")
    parser.add_argument("--rounds", type=int, default=5)
    given, context = parser.parse_args(), multiprocessing.get_context("spawn")
    if given.part == "rows":
        cases = ((name, "forward", *workload(name)[::2]) for name in SHAPES)
    else:
        cases = (
            ("{} × {} × {}, {}".format(*shape, rank), kind, synthetic(*shape)[0], rank)
            for *shape, rank in LAYERS
            for kind in ("forward", "step")
        )
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        pools = {
            folder: stack.enter_context(ProcessPoolExecutor(1, context, _use, [folder]))
            for folder in [".", *given.folders]
        }
        columns = [*((folder, False) for folder in pools), *[(".", True)] * given.compiled]
        found = []

        def rows():
            for number, (name, kind, A, rank) in enumerate(cases):
                torch.save(A, file := str(path / f"{number}.pt"))
                rounds = [
                    [
                        pools[x].submit(_best_seconds, file, rank, kind, c).result()
                        for x, c in columns
                    ]
                    for _ in range(given.rounds)
                ]
                found.append([min(times) for times in zip(*rounds, strict=True)])
                yield name, kind, *(f"{1e3 * x:.3g}" for x in found[-1])
            means = [statistics.geometric_mean(times) for times in zip(*found, strict=True)]
            yield "Geometric mean, over the first", "", *(f"{x / means[0]:.2f}" for x in means)

        print(machine())
        names = ("compiled, ms" if is_compiled else f"{x}, ms" for x, is_compiled in columns)
        print_table(["Input, rank", "Call", *names], rows())


if __name__ == "__main__":
    main()
