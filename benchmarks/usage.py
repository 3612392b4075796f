"""Everything beyond one cold call on a dense matrix, a table for each part."""

import argparse

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd
from torch._inductor.utils import fresh_cache

from testkit.data import package_folder
from testkit.matrices import gradient, product, relative_error
from testkit.memory import peak_bytes
from testkit.routes import backend
from torch_isvd import downdate, isvd, isvdvals, low_rank, update

from .measure import NUMPY_PAUSE, interleaved, machine, print_table, seconds
from .one_liners import EQUAL_BELOW, full_svd
from .workloads import LAYERS, synthetic, value_error, workload


def ms(time: float) -> str:
    return f"{time * 1e3:.0f}"


def _compiled(shape: list[int], rank: int):
    torch.compiler.reset()  # Or the second workload's shapes would be taken as dynamic.
    A = synthetic(*shape)[0]
    leaf, weights = A.clone().requires_grad_(), torch.randn_like(A)

    def forward(A):
        return isvd(A, rank)

    def loss(A):
        return (low_rank(A, rank) * weights).sum()

    def peer(A):
        return (product(*full_svd(A, rank)) * weights).sum()

    forwards, losses = ([f, torch.compile(f, fullgraph=True)] for f in (forward, loss))
    calls = [lambda f=f: f(A) for f in forwards]
    calls += [lambda f=f: torch.autograd.grad(f(leaf), leaf) for f in (*losses, peer)]
    with fresh_cache():
        compiling = max(map(seconds, calls))
    # Each call repeats, as in a training loop. Another between them would empty the caches.
    rounds = [[interleaved({"": call}, 100, budget=0.05)[""] for call in calls] for _ in range(7)]
    times = (f"{1e3 * min(own):.2f}" for own in zip(*rounds, strict=True))
    return ["{} × {} × {}, {}".format(*shape, rank), *times, f"{compiling:.0f}"]


def compiled():
    times = ["Forward, ms", "Compiled, ms", "Step, ms", "Compiled, ms", "`linalg.svd`'s step, ms"]
    yield ["Shape, rank", *times, "Compiling, s"]
    for *shape, rank in LAYERS:
        yield _compiled(shape, rank)
    empty, x = torch.compile(lambda x: x + 1), torch.ones(1)
    yield ["Adding 1 to a number", "", f"{1e3 * interleaved({'': lambda: empty(x)}, 999)['']:.2f}"]


def _step(name: str, A: torch.Tensor, rank: int):
    weights = torch.randn_like(A)

    def through(project, A=A):
        return gradient(lambda A: (project(A) * weights).sum(), A)

    def ours(choice):
        with backend(choice):
            return through(lambda A: low_rank(A, rank))

    def peer(A=A):
        return through(lambda A: product(*full_svd(A, rank)), A)

    error = relative_error(ours(""), peer(A.double()))
    times = interleaved(
        {"": lambda: ours(""), "torch": lambda: ours("torch"), "peer": peer}, 30, budget=2
    )
    cells = [f"{1e3 * time:.{1 if time < 0.01 else 0}f}" for time in times.values()]
    return [f"{name}, {rank}", f"{error:.0e}", *cells, f"{times['peer'] / times['']:.1f}"]


def step():
    yield ["Input, rank", "Gradient error", "ms", "No kernels, ms", "`linalg.svd`, ms", "Ratio"]
    for shape, rank in [
        ((1, 32, 32), 4),
        ((32, 128, 64), 8),
        ((100_000, 3, 3), 2),
        ((1, 2048, 2048), 64),
    ]:
        yield _step(" × ".join(map(str, shape)), synthetic(*shape)[0], rank)
    A, _, rank = workload("weights")
    yield _step("MiniLM's 12 × 384 × 1536", A, rank)


def _warm(name: str):
    A, _, rank = workload(name)
    noise, norm = torch.randn_like(A), torch.linalg.matrix_norm
    init, moved = isvd(A, rank), A + 0.01 * noise * (norm(A) / norm(noise))[:, None, None]
    exact = isvdvals(moved.double(), rank, tol=1e-6)
    calls = {"cold": lambda: isvd(moved, rank), "warm": lambda: isvd(moved, rank, init=init)}
    times = interleaved(calls, 5)
    cells = [
        f"{ms(times[key])} ({value_error(call().S, exact):.0e})" for key, call in calls.items()
    ]
    return [name, *cells, f"{times['cold'] / times['warm']:.1f}"]


def warm():
    yield ["Workload", "Cold, ms (error)", "Warm, ms (error)", "Ratio"]
    yield from map(_warm, ("large", "medium", "tiny"))


def growth():
    yield ["Input", "Its MB", "ms", "Peak extra MB"]
    single, half = torch.float32, torch.bfloat16
    for batch, rows, columns, dtype in [
        (200, 128, 128, single),
        (2000, 128, 128, single),
        (1, 4000, 1024, single),
        (1, 40000, 1024, single),
        (1, 40000, 1024, half),
    ]:
        A = synthetic(batch, rows, columns)[0].to(dtype)
        time = interleaved({"": lambda A=A: isvd(A, 16)}, 3)[""]
        label = f"{batch} × {rows} × {columns} {str(dtype).removeprefix('torch.')}"
        yield [label, A.nbytes // 10**6, ms(time), peak_bytes(lambda A=A: isvd(A, 16)) // 10**6]


def updating():
    yield ["Change", "Kept rank", "ms", "Fresh, ms", "Value error", "Frobenius excess"]
    A, rank = synthetic(1, 4100, 1024)[0][0], 16
    for kept in (rank, 2 * rank):
        before, after = isvd(A[:4000], kept), isvd(A, kept)
        for label, whole, call in (
            ("add 100 rows", A, lambda old=before: update(old, rows=A[4000:])),
            ("remove 100 rows", A[:4000], lambda old=after: downdate(old, rows=slice(4000, None))),
        ):
            times = interleaved({"ours": call, "fresh": lambda M=whole: isvd(M, rank)}, 5)
            (U, S, Vh), fresh = call(), isvd(whole, rank)
            lost = (whole - product(U[:, :rank], S[:rank], Vh[:rank])).double().norm()
            excess = lost / (whole - product(*fresh)).double().norm() - 1
            error = value_error(S, fresh.S.double())
            yield [label, kept, *map(ms, times.values()), f"{error:.0e}", f"{excess:.0e}"]


def _reuters() -> scipy.sparse.csr_array:
    lines = (package_folder("lda") / "tests" / "reuters.ldac").read_text().splitlines()
    pairs = ((row, pair) for row, line in enumerate(lines) for pair in line.split()[1:])
    rows, columns, counts = np.array([(row, *map(int, pair.split(":"))) for row, pair in pairs]).T
    return scipy.sparse.csr_array((counts.astype(float), (rows, columns)))


def sparse():
    yield ["Matrix", "Method", "Seconds", "Value error"]
    counts = _reuters()
    exact = torch.tensor(np.sort(svds(counts, 20)[1])[::-1].copy())
    yield ["Reuters", "`isvd`", "-", f"{value_error(isvdvals(counts, 20), exact):.0e}"]
    random, size = np.random.default_rng(0), 10**7
    rows, columns = (random.integers(n, size=size, dtype=np.int32) for n in (10**6, 10**5))
    entries = (random.standard_normal(size) * (1 + columns) ** -0.5).astype(np.float32)
    A = scipy.sparse.csr_array((entries, (rows, columns)), shape=(10**6, 10**5))
    exact = torch.tensor(np.sort(svds(A.astype(float), 20, tol=1e-4)[1])[::-1].copy())
    target = max(value_error(isvdvals(A, 20), exact), EQUAL_BELOW)

    def good(values) -> bool:
        return value_error(values, exact) <= target

    def arpack(tol):
        return np.sort(svds(A, 20, tol=tol, random_state=0)[1])[::-1].copy()

    def sketched(extra, iterations):
        return randomized_svd(A, 20, n_oversamples=extra, n_iter=iterations, random_state=0)[1]

    tol = next(tol for tol in (0.5, 0.3, 0.1, 0.03, 0.01) if good(arpack(tol)))
    n = next(n for n in range(3, 20) if good(sketched(20, n)))
    calls = {"isvd": lambda: isvd(A, 20).S, f"svds(tol={tol})": lambda: arpack(tol)}
    calls[f"randomized_svd(40, {n})"] = lambda: sketched(20, n)
    for name, time in interleaved(calls, 3, pause=NUMPY_PAUSE).items():
        yield ["10⁶ × 10⁵", f"`{name}`", f"{time:.2f}", f"{value_error(calls[name](), exact):.0e}"]


if __name__ == "__main__":
    parts = {f.__name__: f for f in (step, compiled, warm, growth, updating, sparse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    print(machine())
    for part in parser.parse_args().parts:
        lines = parts[part]()
        print_table(next(lines), lines)
