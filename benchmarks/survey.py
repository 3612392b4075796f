"""`isvd` against the best one line of plain PyTorch, on workloads drawn at random."""

import argparse
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from testkit.families import log_uniform
from testkit.matrices import gradient, product
from torch_isvd import isvd, low_rank

from .measure import interleaved, machine, print_table, seconds
from .one_liners import EQUAL_BELOW, full_svd, gram_eigh, sketch_settings, svd_lowrank

MOST_ENTRIES = 2**24
SPECTRA = {
    "fast, j^-2": lambda j: j**-2,
    "fast, 0.9^j": lambda j: 0.9**j,
    "slow, j^-1": lambda j: 1 / j,
    "slow, j^-0.5": lambda j: j**-0.5,
    "flat, j^-0.1": lambda j: j**-0.1,
    "flat, Gaussian": None,
}


class Workload(NamedTuple):
    batch: int
    rows: int
    columns: int
    rank: int
    spectrum: str
    dtype: torch.dtype

    def __str__(self) -> str:
        shape = "{} × {} × {}, rank {}".format(*self)
        return f"{shape}, {self.spectrum}, {str(self.dtype).removeprefix('torch.')}"

    def make(self, device: str = "cpu") -> tuple[Tensor, Tensor]:
        """The batch, and its leading values in float64."""
        torch.manual_seed(0)
        if (spectrum := SPECTRA[self.spectrum]) is None:
            A = torch.randn(self[:3], dtype=self.dtype)
            wide = (A if self.rows < self.columns else A.mT).double()
            return A.to(device), torch.linalg.eigvalsh(wide @ wide.mT).flip(-1)[
                :, : self.rank
            ].sqrt()
        values = spectrum(torch.arange(1.0, min(self[1:3]) + 1, dtype=torch.float64))
        sides = (torch.randn(self.batch, side, len(values), dtype=self.dtype) for side in self[1:3])
        U, V = (torch.linalg.qr(side).Q for side in sides)
        return (U * values.to(self.dtype) @ V.mT).to(device), values[: self.rank].expand(len(U), -1)


def draw(seed: int, count: int, rank_share: float = 0.5) -> Iterator[Workload]:
    random = Random(seed)
    for _ in range(count):
        rows, columns = (round(log_uniform(random, 3, 4096)) for _ in range(2))
        most = min(100_000, MOST_ENTRIES // (rows * columns))
        batch = 1 if random.random() < 0.25 else round(log_uniform(random, 1, most))
        rank = round(log_uniform(random, 1, max(1, int(rank_share * min(rows, columns)))))
        dtype = random.choice([torch.float32, torch.float64])
        yield Workload(batch, rows, columns, rank, random.choice(list(SPECTRA)), dtype)


def error(found: Tensor, exact: Tensor) -> float:
    """Each matrix's worst relative error beyond ten rounding errors of σ₁, averaged."""
    rounding = 10 * torch.finfo(found.dtype).eps * exact[:, :1]
    beyond = ((found.cpu()[:, : exact.shape[1]] - exact).abs() - rounding).clamp_min(0)
    return float((beyond / exact).amax(1).mean())


def one_liners(A: Tensor, exact: Tensor, target: float) -> dict[str, Callable]:
    """Those that might be the quickest. Gram `eigh` counts wherever it is within 1 %."""
    rank, short, calls = exact.shape[1], min(A.shape[1:]), {}
    if error(gram_eigh(A, rank), exact) <= 0.01:
        calls["Gram eigh"] = functools.partial(gram_eigh, A, rank)
    if not calls or short <= 16:  # On larger matrices it takes at least twice Gram's time.
        calls["linalg.svd"] = functools.partial(full_svd, A, rank)
    limit = min(seconds(call, A.device.type) for call in calls.values()) + 1e-3
    for setting in sketch_settings(A, rank, lambda S: error(S, exact) <= target, limit):
        calls[f"svd_lowrank{setting}"] = functools.partial(svd_lowrank, A, rank, *setting)
    return calls


class Result(NamedTuple):
    workload: Workload
    ours: float
    peer: float
    peer_name: str


def _timed(workload: Workload, ours: Callable, peers: dict[str, Callable], device: str) -> Result:
    rounds = min(max(round(0.3 / seconds(ours, device)), 3), 50)
    times = interleaved({"": ours, **peers}, rounds, device, budget=1)
    name = min(peers, key=times.__getitem__)
    return Result(workload, times[""], times[name], name)


def forward(workload: Workload, device: str) -> Result:
    A, exact = workload.make(device)
    ours = functools.partial(isvd, A, workload.rank)
    found = error(ours().S, exact)
    if not found <= 0.01:
        raise AssertionError(f"{workload}: the values are off by {found:.1%}")
    return _timed(workload, ours, one_liners(A, exact, max(found, EQUAL_BELOW)), device)


def step(workload: Workload, device: str) -> Result:
    """Forward and backward of a linear loss on the approximation."""
    A, rank = workload.make(device)[0], workload.rank
    weights = torch.randn_like(A)

    def through(project: Callable) -> Callable:
        return lambda: gradient(lambda A: (project(A) * weights).sum(), A)

    peers = {"linalg.svd": through(lambda A: product(*full_svd(A, rank)))}
    return _timed(workload, through(lambda A: low_rank(A, rank)), peers, device)


class Bound(NamedTuple):
    """We should take at most `share` of the peer's time, plus `extra` seconds."""

    share: float
    extra: float

    def used(self, result: Result) -> float:
        return result.ours / (self.share * result.peer + self.extra)


PARTS = {"forward": (forward, 0.5, Bound(1.25, 3e-4)), "step": (step, 0.25, Bound(0.5, 7e-4))}


def survey(part: str, seed: int, count: int, device: str, *, verbose: bool) -> list[Result]:
    """Prints the workloads that pass their bound (or all, if `verbose`), and a summary."""
    measure, rank_share, bound = PARTS[part]
    results: list[Result] = []

    def rows() -> Iterator[list[object]]:
        for workload in draw(seed, count, rank_share):
            if workload.dtype == torch.float64 and device == "mps":
                continue
            results.append(result := measure(workload, device))
            if verbose or bound.used(result) > 1:
                times = [f"{1e3 * time:.2f}" for time in (result.ours, result.peer)]
                yield [workload, *times, result.peer_name, f"{bound.used(result):.2f}"]

    print_table(["Workload", "Ours, ms", "Peer, ms", "Peer", "Share of the bound"], rows())
    long = [x for x in results if x.peer > 1e-3]
    print(
        f"\n{part}: {sum(bound.used(x) <= 1 for x in results)} of {len(results)} are within "
        f"{bound.share} times the peer plus {bound.extra * 1e3:g} ms; the worst takes "
        f"{max(map(bound.used, results)):.2f} of that. On the {len(long)} of over 1 ms, we are "
        f"{_geometric_mean(x.peer / x.ours for x in long):.2f} times as fast in the geometric "
        f"mean, and {min((x.peer / x.ours for x in long), default=math.nan):.2f} at worst."
    )
    return results


def _geometric_mean(ratios: Iterable[float]) -> float:
    return float(torch.tensor(list(ratios)).log().mean().exp())


def plot(results: list[Result], bound: Bound, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for name in ("Gram eigh", "svd_lowrank", "linalg.svd"):
        points = [(1e3 * x.peer, x.peer / x.ours) for x in results if x.peer_name.startswith(name)]
        if points:
            axes.scatter(*zip(*points, strict=True), s=22, label=f"best one-liner is {name}")
    times = torch.logspace(-2, 4, 100)
    least = times / (bound.share * times + 1e3 * bound.extra)
    axes.plot(
        times, least, "k--", lw=1, label=f"{bound.share} × its time + {1e3 * bound.extra:g} ms"
    )
    axes.axhline(1, color="grey", lw=1, label="equal time")
    mean = _geometric_mean(x.peer / x.ours for x in results if x.peer > 1e-3)
    axes.hlines(mean, 1, 1e4, "C3", label=f"geometric mean over 1 ms: {mean:.1f}")
    axes.set(xscale="log", yscale="log", xlabel="time of the best one-liner, ms")
    axes.set(ylabel="how many times as fast isvd is")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seed", type=int, default=300, help="tuning has seen seeds up to 200")
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--verbose", action="store_true", help="print every workload")
    parser.add_argument("--plot", help="a PNG file to write")
    given = parser.parse_args()
    print(machine(), given.device)
    found = survey(given.part, given.seed, given.count, given.device, verbose=given.verbose)
    if given.plot:
        plot(found, PARTS[given.part][2], given.plot)
