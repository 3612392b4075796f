"""How often a result that counts as converged misses its promise, against float64 LAPACK."""

import argparse
import multiprocessing
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from testkit.data import minilm_weights
from testkit.families import FAMILIES
from testkit.sweep import GRADIENT_WAYS, WAYS, Tally, check_values, draws, sweep_gradients

from .measure import machine, print_table

WAYS_EACH = 3


def _check_in_turn(family: str, seed: int, entries: int) -> dict[str, tuple]:
    """The ways take turns, so that more different matrices are seen in the same time."""
    names = list(WAYS) * 2
    ways = names[WAYS_EACH * seed % len(WAYS) :][:WAYS_EACH]
    return {
        way: [x.numpy() for x in found]
        for way, found in check_values(family, seed, entries, ways).items()
    }


def _print_values(families: list[str], seeds: range, entries: int) -> None:
    by_way, by_family, matrices = {way: Tally() for way in WAYS}, defaultdict(Tally), 0
    jobs = [(family, seed, entries) for family in families for seed in seeds]
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
        for (family, seed, _), results in zip(
            jobs, pool.starmap(_check_in_turn, jobs, 5), strict=True
        ):
            for way, arrays in results.items():
                errors, converged = map(torch.from_numpy, arrays)
                by_way[way].add(errors, converged)
                if not way.startswith("refine"):  # Fixed work promises no convergence.
                    by_family[family].add(errors, converged)
                if (errors[converged] > 0.01).any() or not (converged.all() or "refine" in way):
                    print(f"{family}, seed {seed}, {way}: the worst error is {errors.max():.2%}")
            matrices += len(errors)
    print(f"{matrices:,} matrices")
    columns = ["Results", "Converged", "Silent misses", "Worst error"]
    for title, tallies in (("Way", by_way), ("Family", by_family)):
        print_table([title, *columns], ([name, *x.cells()] for name, x in tallies.items()))


def _print_gradients(batches: Iterable[tuple[str, Tensor, int]]) -> None:
    tallies = sweep_gradients(batches, GRADIENT_WAYS)
    names = list(dict.fromkeys(name for _, name in tallies))
    rows = (
        [way, tallies[way, names[0]].count, *(f"{tallies[way, x].worst:.2%}" for x in names)]
        for way in GRADIENT_WAYS
    )
    print_table(["Way", "Matrices", *names], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["values", "gradients", "minilm"])
    parser.add_argument("--seeds", nargs=2, type=int, metavar=("FROM", "TO"))
    parser.add_argument("--entries", type=int, help="in each batch")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments = parser.parse_args()
    print(machine())
    # Gradients take several times as long to check as values, so they get fewer matrices.
    seeds, entries = (
        ((1000, 1020), 2**20) if arguments.part == "values" else ((1000, 1010), 300_000)
    )
    sweep = arguments.families, range(*arguments.seeds or seeds), arguments.entries or entries
    if arguments.part == "values":
        _print_values(*sweep)
    elif arguments.part == "gradients":
        _print_gradients(draws(*sweep))
    else:
        _print_gradients(("", W[None], rank) for W in minilm_weights().values() for rank in (8, 32))
