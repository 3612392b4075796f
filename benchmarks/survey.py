"""`isvd` against the best one line of PyTorch or SciPy, on workloads drawn at random."""

import argparse
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from testkit.families import log_uniform
from testkit.matrices import gradient, product, widened
from torch_isvd import isvd, low_rank

from .measure import NUMPY_PAUSE, interleaved, machine, print_table, seconds
from .one_liners import EQUAL_BELOW, full_svd, gram_eigh, sketch_settings, svd_lowrank
from .peers import scipy_gram_eigh, scipy_svds

MOST_ENTRIES = 2**24
_SCIPY_SIDE = 200  # On a shorter side, SciPy's overhead for each matrix decides against it.
SPECTRA = {
    "fast, j^-2": lambda j: j**-2,
    "fast, 0.9^j": lambda j: 0.9**j,
    "slow, j^-1": lambda j: 1 / j,
    "slow, j^-0.5": lambda j: j**-0.5,
    "flat, j^-0.1": lambda j: j**-0.1,
    "flat, Gaussian": None,
}


DTYPES = (*[torch.float32] * 4, *[torch.float64] * 2, torch.complex64, torch.bfloat16)
SPARSE = "sparse"


class Workload(NamedTuple):
    batch: int
    rows: int
    columns: int
    rank: int
    spectrum: str
    """A key of `SPECTRA`, or `SPARSE` for 20 entries a row whose columns shrink as j^-0.5."""
    dtype: torch.dtype

    def __str__(self) -> str:
        shape = "{} × {} × {}, rank {}".format(*self)
        return f"{shape}, {self.spectrum}, {str(self.dtype).removeprefix('torch.')}"

    def make(self, device: str = "cpu") -> tuple[Tensor, Tensor]:
        """The batch, and its leading values in float64."""
        if self.spectrum == SPARSE:
            return self._sparse(device)
        A, values = self.matrices(), self._values()
        if values is not None and A.itemsize > 2:
            return A.to(device), values[: self.rank].expand(len(A), -1)
        wide = widened(A if self.rows < self.columns else A.mH)
        return A.to(device), torch.linalg.eigvalsh(wide @ wide.mH).flip(1)[:, : self.rank].sqrt()

    def matrices(self) -> Tensor:
        """The dense batch alone."""
        torch.manual_seed(0)
        dtype, values = torch.promote_types(self.dtype, torch.float32), self._values()
        if values is None:
            return torch.randn(self[:3], dtype=dtype).to(self.dtype)
        sides = (torch.randn(self.batch, side, len(values), dtype=dtype) for side in self[1:3])
        U, V = (torch.linalg.qr(side).Q for side in sides)
        return (U * values.to(dtype) @ V.mH).to(self.dtype)

    def _values(self) -> Tensor | None:
        spectrum, places = SPECTRA[self.spectrum], torch.arange(1.0, min(self[1:3]) + 1).double()
        return None if spectrum is None else spectrum(places)

    def _sparse(self, device: str) -> tuple[Tensor, Tensor]:
        torch.manual_seed(0)
        rows = torch.arange(self.rows).repeat_interleave(20)
        columns = torch.randint(self.columns, rows.shape)
        entries = (torch.randn(rows.shape) * (1 + columns) ** -0.5).to(self.dtype)
        A = torch.sparse_coo_tensor(
            torch.stack([rows, columns]), entries, self[1:3], check_invariants=True
        )
        A = A.coalesce().to_sparse_csr()
        return A.to(device), scipy_svds(A.double(), self.rank, "arpack", 1e-6)


def draw(seed: int, count: int, *, is_step: bool = False) -> Iterator[Workload]:
    """For a step: real dense input, and ranks up to a quarter of the short side."""
    random = Random(seed)
    for _ in range(count):
        if random.random() < 0.1 and not is_step:
            sides = (round(log_uniform(random, 1000, 100_000)) for _ in range(2))
            rank = round(log_uniform(random, 2, 64))
            yield Workload(1, *sides, rank, SPARSE, random.choice(DTYPES[:6]))
            continue
        rows, columns = (round(log_uniform(random, 3, 4096)) for _ in range(2))
        most = min(100_000, MOST_ENTRIES // (rows * columns))
        batch = 1 if random.random() < 0.25 else round(log_uniform(random, 1, most))
        rank = round(log_uniform(random, 1, max(1, min(rows, columns) // (4 if is_step else 1))))
        dtype = random.choice(DTYPES[:6] if is_step else DTYPES)
        yield Workload(batch, rows, columns, rank, random.choice(list(SPECTRA)), dtype)


def error(found: Tensor, exact: Tensor) -> float:
    """Each matrix's worst relative error beyond ten rounding errors of σ₁, averaged."""
    rounding = 10 * torch.finfo(found.dtype).eps * exact[:, :1]
    beyond = ((found.cpu()[:, : exact.shape[1]] - exact).abs() - rounding).clamp_min(0)
    return float((beyond / exact).amax(1).mean())


def peers_for(A: Tensor, exact: Tensor, target: float) -> dict[str, Callable]:
    """Those that might be the quickest. Gram `eigh` counts wherever it is within 1 %."""
    rank, short, calls, is_dense = exact.shape[1], min(A.shape[-2:]), {}, A.layout == torch.strided
    given, A = A, A.to(torch.promote_types(A.dtype, torch.float32))
    seconds_of: list[float] = []

    def consider(name: str, peer: Callable, *settings: object, most: float = 0.01) -> bool:
        """Every peer must first widen half-precision input."""
        found: list[Tensor] = []

        def call() -> Tensor:
            return peer(given.to(A.dtype), rank, *settings)

        taken = seconds(lambda: found.append(call()), A.device.type)
        if is_good := error(found[0], exact) <= most:
            calls[name] = call
            seconds_of.append(taken)
        return is_good

    is_one_large = A.is_cpu and short >= _SCIPY_SIDE and (not is_dense or len(A) <= 8)
    if is_dense and is_one_large and 2 * rank < short:
        consider("SciPy's partial eigh", scipy_gram_eigh)
    if is_dense:
        consider("Gram eigh", gram_eigh)
    if is_dense and (not calls or short <= 16):  # Else it takes at least twice Gram's time.
        consider("linalg.svd", lambda A, rank: full_svd(A, rank)[1], most=math.inf)
    if is_one_large and (not is_dense or 16 * rank < short):
        for solver in ("arpack", "propack"):
            any(
                consider(f"svds, {solver}", scipy_svds, solver, x, most=target) for x in (0.1, 1e-3)
            )
    limit = min(seconds_of, default=math.inf) + 1e-3
    for q, niter in sketch_settings(
        A, rank, lambda S: error(S.view(len(exact), -1), exact) <= target, limit
    ):
        calls[f"svd_lowrank({q}, {niter})"] = lambda q=q, n=niter: svd_lowrank(
            given.to(A.dtype), rank, q, n
        )
    return calls


class Result(NamedTuple):
    workload: Workload
    ours: float
    peer: float
    peer_name: str


def _timed(workload: Workload, ours: Callable, peers: dict[str, Callable], device: str) -> Result:
    rounds = min(max(round(0.3 / seconds(ours, device)), 3), 50)
    in_numpy = {name: peers[name] for name in peers if name.startswith(("SciPy", "svds"))}
    in_torch = {name: peers[name] for name in peers if name not in in_numpy}
    time.sleep(NUMPY_PAUSE * bool(in_numpy))
    times = interleaved({"": ours, **in_torch}, rounds, device, budget=1)
    times |= interleaved(in_numpy, 3, budget=1)
    time.sleep(NUMPY_PAUSE * bool(in_numpy))
    name = min(peers, key=times.__getitem__)
    return Result(workload, times[""], times[name], name)


def forward(workload: Workload, device: str) -> Result:
    A, exact = workload.make(device)
    ours = functools.partial(isvd, A, workload.rank)
    found = error(ours().S.view(len(exact), -1), exact)
    if not found <= 0.01:
        raise AssertionError(f"{workload}: the values are off by {found:.1%}")
    return _timed(workload, ours, peers_for(A, exact, max(found, EQUAL_BELOW)), device)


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


PARTS = {"forward": (forward, Bound(1.25, 2e-4)), "step": (step, Bound(0.5, 7e-4))}


def survey(part: str, seed: int, count: int, device: str, *, verbose: bool) -> list[Result]:
    """Prints the workloads that pass their bound (or all, if `verbose`), and a summary."""
    measure, bound = PARTS[part]
    results: list[Result] = []

    def rows() -> Iterator[list[object]]:
        for workload in draw(seed, count, is_step=part == "step"):
            if workload.dtype == torch.float64 and device == "mps":
                continue
            results.append(result := measure(workload, device))
            if verbose or bound.used(result) > 1:
                times = [f"{1e3 * x:.2f}" for x in (result.ours, result.peer)]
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
    for name in ("Gram eigh", "svd_lowrank", "linalg.svd", "SciPy's partial eigh", "svds"):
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
    axes.set(title="Speed on random workloads")
    axes.set(ylabel="how many times as fast isvd is")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seed", type=int, default=2000)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--verbose", action="store_true", help="print every workload")
    parser.add_argument("--plot", help="a PNG file to write")
    given = parser.parse_args()
    print(machine(), given.device)
    found = survey(given.part, given.seed, given.count, given.device, verbose=given.verbose)
    if given.plot:
        plot(found, PARTS[given.part][1], given.plot)
