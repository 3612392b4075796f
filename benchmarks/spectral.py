"""What `truncate` costs beside an `isvd` call that knew the rank."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import median

import torch

from torch_isvd import isvd, truncate

from .measure import interleaved, machine, print_table

SHAPES = [(32, 96, 128), (8, 384, 384), (1000, 1000), (1024, 3000)]
SPECTRA: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "1/j": lambda j: 1 / j,
    "1/√j": lambda j: j**-0.5,
    "0.9^j": lambda j: 0.9**j,
    "40 values over noise": lambda j: torch.where(j <= 40, 1 - j / 80, 0.02 * (1 - j / len(j))),
    "linear": lambda j: 1 - j / (len(j) + 1),
}
CRITERIA = [("energy", 0.5), ("energy", 0.95), ("rtol", 0.105)]


def matrices(shapes: list[tuple[int, ...]]) -> Iterator[tuple[str, str, torch.Tensor]]:
    for *batch, m, n in shapes:
        U, V = (torch.linalg.qr(torch.randn(*batch, size, min(m, n))).Q for size in (m, n))
        for name, spectrum in SPECTRA.items():
            A = (U * spectrum(torch.arange(1.0, min(m, n) + 1))) @ V.mT
            yield " × ".join(map(str, A.shape)), name, A


def compare(A: torch.Tensor, name: str, value: float, rounds: int) -> float:
    rank = int(truncate(A, **{name: value}).rank.max())
    calls = {"truncate": lambda: truncate(A, **{name: value}), "isvd": lambda: isvd(A, rank)}
    ours, known = interleaved(calls, rounds, budget=1).values()
    return ours / known


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny shape, to see that it runs")
    shapes, rounds = ([(50, 60)], 1) if parser.parse_args().quick else (SHAPES, 5)
    torch.manual_seed(0)
    print(machine())
    ratios = defaultdict(list)
    for shape, _, A in matrices(shapes):
        ratios[shape] += [compare(A, *criterion, rounds) for criterion in CRITERIA]
    print_table(
        ["Shape", "Median ratio", "Worst", "Within 2 times"],
        (
            [shape, f"{median(x):.1f}", f"{max(x):.1f}", f"{sum(y <= 2 for y in x)} of {len(x)}"]
            for shape, x in ratios.items()
        ),
    )


if __name__ == "__main__":
    main()
