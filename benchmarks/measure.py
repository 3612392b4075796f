"""Timing, memory and tables, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping

import torch

from torch_isvd._kernels import library

NUMPY_PAUSE = 0.3
"""After a call, NumPy's BLAS threads spin for a while, and would slow whoever is timed next."""


def seconds(call: Callable[[], object], device: str = "cpu") -> float:
    start = time.perf_counter()
    call()
    if device != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def interleaved(
    calls: Mapping[str, Callable[[], object]],
    rounds: int,
    device: str = "cpu",
    budget: float = 4,
    pause: float = 0,
) -> dict[str, float]:
    """Each call's best time, taken in turns. A call drops out once it has used `budget` seconds."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < budget:
                time.sleep(pause)
                times[name].append(seconds(call, device))
    return {name: min(values) for name, values in times.items()}


def print_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """A Markdown table, a row at a time."""
    header = list(header)
    print()
    for cells in (header, ["---"] * len(header)):
        print("| " + " | ".join(map(str, cells)) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def machine() -> str:
    threads = f"{torch.get_num_threads()} threads of {os.cpu_count()}"
    return f"{platform.machine()}, {threads}, torch {torch.__version__}, {library.describe()}"
