"""`isvd` with default settings beside its peers, each at the settings that match its error."""

import argparse
import functools
from collections.abc import Callable
from unittest import mock

import torch
from matplotlib.figure import Figure
from torch import Tensor

from testkit.routes import backend, programs_step_by_step
from torch_isvd import isvd
from torch_isvd._kernels import calls
from torch_isvd._kernels.library import Kernel
from torch_isvd._matrices.dense import Dense

from .measure import NUMPY_PAUSE, interleaved, machine, print_table
from .one_liners import full_svd, gram_eigh, svd_lowrank
from .peers import matched_numpy_peers, matched_svd_lowrank
from .workloads import NEARBY, SHAPES, value_error, workload

Curves = dict[str, list[tuple[float, float]]]


def peak_flops() -> float:
    """Of a large square product."""
    A = torch.randn(2048, 2048)
    return 2 * 2048**3 / interleaved({"": lambda: A @ A}, 9)[""]


def kernel_flops(call: Callable) -> float:
    """In the kernels' products and tridiagonal reductions: nearly all the arithmetic there is."""
    with (
        mock.patch.object(calls, "run", wraps=calls.run) as run,
        mock.patch.object(Dense, "entries_for", return_value=None),  # Each product is then a call.
        programs_step_by_step(),
    ):
        call()
    flops = 0.0
    for (kernel, *tensors), sizes in run.call_args_list:
        if kernel in (Kernel.MULTIPLY, Kernel.MULTIPLY_TWICE, Kernel.SPLIT_TWICE, Kernel.GRAM):
            flops += 2 * sizes["work"]
        elif kernel in (Kernel.EIGH, Kernel.BATCH_EIGH):
            flops += 4 / 3 * sizes["batch"] * tensors[1].shape[-1] ** 3
        elif kernel is Kernel.TRIDIAGONALIZE:
            flops += 4 / 3 * sizes["batch"] * tensors[0].shape[-1] ** 3
    return flops


def without_kernels(A: Tensor, rank: int) -> Tensor:
    with backend("torch"):
        return isvd(A, rank).S


def compare(name: str, device: str, peak: float, everyone: bool) -> tuple[list[object], Curves]:
    """A row of the table and, with `everyone`, each method's curve of error against time."""
    A, exact, rank = workload(name, device)
    error = value_error(isvd(A, rank).S, exact)
    width, iterations = matched_svd_lowrank(A, exact, error)
    methods = {
        "isvd": lambda: isvd(A, rank).S,
        "isvd, no kernels": lambda: without_kernels(A, rank),
        "svd_lowrank": lambda: svd_lowrank(A, rank, width, iterations)[1],
        "Gram eigh": lambda: gram_eigh(A, rank),
    }
    if everyone:
        methods["linalg.svd"] = lambda: full_svd(A, rank)[1]
    errors: dict[str, float] = {}

    def timed(calls: dict[str, Callable], rounds: int, pause: float = 0) -> dict[str, float]:
        values = {}
        keeping = {key: lambda key=key: values.update({key: calls[key]()}) for key in calls}
        times = interleaved(keeping, rounds, device, 2.5, pause)
        errors.update({key: value_error(found, exact) for key, found in values.items()})
        return times

    times = timed(methods, 15)
    if everyone and A.is_cpu:
        times |= timed(matched_numpy_peers(A, exact, error, width, iterations), 2, NUMPY_PAUSE)
    ours = times["isvd"]
    share = f"{kernel_flops(methods['isvd']) / ours / peak:.0%}"
    row = [
        name,
        "{} × {} × {}, {}".format(*A.shape, rank),
        f"{ours * 1e3:.0f}",
        f"{error:.0e}",
        share,
    ]
    row += [f"{times['isvd, no kernels'] * 1e3:.0f}"]
    row += [f"{times['svd_lowrank'] / ours:.1f} ({width}, {iterations})"]
    row += [f"{time / ours:.1f}" for time in list(times.values())[3:]]
    curves = {key: [(time, errors[key])] for key, time in times.items()}
    if everyone:
        families = {
            "svd_lowrank": lambda n: svd_lowrank(A, rank, width, n)[1],
            "isvd, refine=n": lambda n: isvd(A, rank, refine=n + 1).S,
        }
        for key, run in families.items():
            counts = sorted({0, 1, 2, iterations // 2, iterations - 1, iterations + 1})
            points = timed({f"{key} {n}": functools.partial(run, n) for n in counts if n >= 0}, 3)
            curves[key] = [(time, errors[point]) for point, time in points.items()]
    return row, curves


def plot(results: dict[str, Curves], path: str) -> None:
    figure = Figure(figsize=(11.5, 6), layout="constrained")
    lines = {}
    for axes, (name, curves) in zip(
        figure.subplots(2, 3, sharey=True).flat, results.items(), strict=False
    ):
        for method, points in curves.items():
            color = lines[method].get_color() if method in lines else f"C{len(lines)}"
            style = (
                {"marker": "*", "markersize": 14}
                if method == "isvd"
                else {"marker": "o", "markersize": 4}
            )
            times, errors = zip(*points, strict=True)
            line = "-" if len(points) > 1 else "none"
            (lines[method],) = axes.plot(
                [1e3 * x for x in times], errors, color=color, linestyle=line, **style
            )
        axes.set(xscale="log", yscale="log")
        axes.set_title("{}: {} × {} × {}, rank {}".format(name, *SHAPES[name]), fontsize=10)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.suptitle("Error against time on six workloads: lower and further left is better")
    figure.supxlabel("milliseconds")
    figure.supylabel("worst relative error of the values")
    figure.legend(lines.values(), lines.keys(), loc="outside right center")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workloads", nargs="+", choices=SHAPES | NEARBY, default=list(SHAPES))
    parser.add_argument("--nearby", action="store_true", help="sizes that are not powers of two")
    parser.add_argument("--plot", help="also time the slow peers, and write the curves to this PNG")
    given, results, peak = parser.parse_args(), {}, peak_flops()
    print(machine(), given.device, f"peak {peak / 1e9:.0f} GFLOP/s")

    def rows():
        for name in NEARBY if given.nearby else given.workloads:
            row, results[name] = compare(name, given.device, peak, given.plot is not None)
            yield row

    header = ["Row", "Shape, rank", "ms", "Error", "Of peak", "No kernels, ms"]
    header += ["`svd_lowrank` (q, niter)", "Gram `eigh`"]
    print_table(header + ["`linalg.svd`", "`randomized_svd`", "`svds`"] * bool(given.plot), rows())
    if given.plot:
        plot(results, given.plot)
