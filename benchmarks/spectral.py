"""What `truncate` costs beside an `isvd` call that knew the rank."""

import argparse
from collections.abc import Callable, Iterator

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


def compare(A: torch.Tensor, name: str, value: float, rounds: int) -> list[object]:
    rank = int(truncate(A, **{name: value}).rank.max())
    calls = {"truncate": lambda: truncate(A, **{name: value}), "isvd": lambda: isvd(A, rank)}
    ours, known = interleaved(calls, rounds, budget=1).values()
    return [
        f"{name}={value}",
        rank,
        f"{1e3 * ours:.1f}",
        f"{1e3 * known:.1f}",
        f"{ours / known:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny shape, to see that it runs")
    shapes, rounds = ([(50, 60)], 1) if parser.parse_args().quick else (SHAPES, 5)
    torch.manual_seed(0)
    print(machine())
    print_table(
        ["Shape", "Values", "Criterion", "Rank", "`truncate`, ms", "`isvd`, ms", "Ratio"],
        (
            [shape, spectrum, *compare(A, *criterion, rounds)]
            for shape, spectrum, A in matrices(shapes)
            for criterion in CRITERIA
        ),
    )


if __name__ == "__main__":
    main()
