"""Time, error and peak memory of `isvd` with default settings, beside its peers."""

import argparse
from collections.abc import Callable

import torch
from matplotlib.figure import Figure

from torch_isvd import isvd

from .measure import NUMPY_PAUSE, interleaved, machine, peak_bytes, print_table, seconds
from .peers import tuned_peers
from .workloads import SHAPES, value_error, workload


def over_products(call: Callable[[], object]) -> float:
    """The call's time on the CPU as a multiple of its time inside matrix products."""
    with torch.profiler.profile() as profile:
        total = seconds(call)
    products = (e for e in profile.key_averages() if e.key in ("aten::bmm", "aten::baddbmm"))
    return total / sum(event.cpu_time_total / 1e6 for event in products)


def compare(name: str, device: str, everyone: bool) -> list[tuple]:
    A, exact, rank = workload(name, device)

    def ours() -> torch.Tensor:
        return isvd(A, rank).S

    calls = {"isvd": ours, **tuned_peers(A, exact, value_error(ours(), exact), everyone=everyone)}
    values = {}

    def scored(method: str) -> Callable[[], None]:
        return lambda: values.update({method: calls[method]()})

    times = interleaved({method: scored(method) for method in calls}, 9, device, 3, NUMPY_PAUSE)
    results = []
    for method, call in calls.items():
        measurable = not method.startswith(("svds", "randomized")) and times[method] < 3
        memory = f"{peak_bytes(call, device) / 1e6:.0f}" if measurable else "-"
        results.append((method, times[method], value_error(values[method], exact), memory))
    if A.is_cpu:
        share = min(over_products(ours) for _ in range(3))
        results[0] = (f"isvd({share:.2f} × its products)", *results[0][1:])
    return results


def plot(results: dict[str, list[tuple]], path: str) -> None:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    colors: dict[str, str] = {}
    for axes, (name, rows) in zip(
        figure.subplots(2, 3, sharey=True).flat, results.items(), strict=False
    ):
        for method, time, error, _ in rows:
            label = method.partition("(")[0]
            new = label not in colors
            color = colors.setdefault(label, f"C{len(colors)}")
            style = {"marker": "*", "s": 180} if label == "isvd" else {}
            axes.scatter(time * 1e3, error, color=color, label=label if new else None, **style)
        title = "{}: {} × {} × {}, rank {}".format(name, *SHAPES[name])
        axes.set(xscale="log", yscale="log")
        axes.set_title(title, fontsize=10)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.supxlabel("milliseconds")
    figure.supylabel("worst relative error of the values")
    figure.legend(loc="outside upper center", ncols=6)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workloads", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--few-peers", action="store_true", help="svd_lowrank and Gram eigh only")
    parser.add_argument("--plot", default="speed.png")
    arguments, results = parser.parse_args(), {}
    print(machine(), arguments.device)

    def table_rows():
        for name in arguments.workloads:
            rows = results[name] = compare(name, arguments.device, not arguments.few_peers)
            for method, time, error, memory in rows:
                relative = f"{time / rows[0][1]:.1f}"
                yield [name, f"`{method}`", f"{time * 1e3:.0f}", relative, f"{error:.0e}", memory]

    print_table(["Workload", "Method", "ms", "× ours", "Error", "Peak MB"], table_rows())
    plot(results, arguments.plot)
