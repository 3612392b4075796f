"""Structured batches by every route, backend, dtype and instruction set, against float64 LAPACK."""

import argparse
import functools
import multiprocessing
from collections import Counter, defaultdict

import torch

from testkit.hunt import Trial, draw, examine

from .measure import machine, print_table

COUNTS = (
    "Matrices",
    "Not converged",
    "Silent misses",
    "Gradients not finite",
    "Gradients 1 % off",
    "Steps that warned",
)
WORST = ("Worst error", "Worst gradient")


def tally(seed: int, entries: int) -> tuple[Trial, dict[str, float]]:
    errors, converged, gradients, warned = examine(trial := draw(seed, entries))
    is_finite, zero = gradients.isfinite(), torch.zeros(1)
    misses, off = errors[converged] > 0.01, gradients[is_finite] > 0.01
    counts = (
        len(errors),
        *(int(x.sum()) for x in (~converged, misses, ~is_finite, off)),
        int(warned),
    )
    worst = (float(torch.cat([zero, x]).max()) for x in (errors[converged], gradients[is_finite]))
    return trial, dict(zip(COUNTS + WORST, (*counts, *worst), strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=[200_000, 207_000], metavar=("FROM", "TO")
    )
    parser.add_argument("--entries", type=int, default=60_000, help="in each batch")
    given, totals = parser.parse_args(), defaultdict(Counter)
    print(machine())
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
        work = functools.partial(tally, entries=given.entries)
        for trial, found in pool.imap_unordered(work, range(*given.seeds), 10):
            if any(found[name] for name in COUNTS[1:]):
                print(trial, found, flush=True)
            for total in (totals[trial.backend or "default"], totals["all"]):
                total.update({name: found[name] for name in COUNTS})
                total |= Counter({name: found[name] for name in WORST})
    rows = (
        [name, *(f"{total[x]:,}" for x in COUNTS), *(f"{100 * total[x]:.2g} %" for x in WORST)]
        for name, total in sorted(totals.items(), key=lambda item: item[0] == "all")
    )
    print_table(["Backend", *COUNTS, *WORST], rows)
