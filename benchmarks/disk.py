"""A large file in little memory, and what two passes can buy. Needs dask and Linux."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import dask.array
import numpy as np
import torch

from testkit.hadamard import transform
from torch_isvd import Direct, decompose_file

from .measure import machine, print_table, seconds
from .workloads import value_error

RANK = 10
CHILD = """
import re, sys, torch_isvd
result = torch_isvd.decompose_file(sys.argv[1], int(sys.argv[2]))
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(result.passes, peak, *result.S.tolist())
"""


def write(path: Path, copies: int, side: int) -> torch.Tensor:
    """Stack row-permuted copies of one matrix with σ_j = 1/j; the stack has those values too."""
    values = 1 / torch.arange(1.0, side + 1)
    square = transform(transform(torch.diag(values / copies**0.5)).T[torch.randperm(side)])
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (copies * side, side)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(copies):
            square[torch.randperm(side)].numpy().tofile(file)
    return values[:RANK].double()


def large(path: Path, gigabytes: float) -> None:
    exact, output = write(path, round(gigabytes * 1e9 / 4 / 8192**2), 8192), []
    command = [sys.executable, "-c", CHILD, path, str(RANK)]
    time = seconds(lambda: output.extend(subprocess.check_output(command).split()))
    passes, peak, *values = map(float, output)
    error = value_error(torch.tensor(values), exact)
    row = [
        f"{path.stat().st_size / 1e9:.1f} GB",
        int(passes),
        f"{time:.0f} s",
        f"{peak * 1024 / 1e6:.0f} MB",
    ]
    print_table(
        ["File", "Passes", "Time", "Peak resident memory", "Value error"], [[*row, f"{error:.0e}"]]
    )


def two_passes(path: Path) -> None:
    exact = write(path, 4, 4096)

    def ours(sketches: int, width: int):
        options = {"sketches": sketches, "oversample": width - RANK, "integrator": Direct()}
        return decompose_file(path, RANK, refine=0, **options).S

    def theirs(width: int):
        A = dask.array.from_array(np.load(path, mmap_mode="r"), chunks=(4096, -1), name=False)
        return dask.array.linalg.svd_compressed(A, RANK, n_oversamples=width - RANK, seed=0)[
            1
        ].compute()

    calls = {f"{n} × 20 columns": lambda n=n: ours(n, 20) for n in (1, 8, 32)}
    calls |= {f"1 × {w} columns": lambda w=w: ours(1, w) for w in (160, 640)}
    calls |= {f"dask, {w} columns": lambda w=w: theirs(w) for w in (20, 160, 640)}
    rows = []
    for name, call in calls.items():
        found = []
        time = seconds(lambda call=call, found=found: found.append(call()))
        rows.append([name, f"{time:.1f} s", f"{value_error(found[0], exact):.1e}"])
    print_table(["Sketches", "Time", "Value error"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=8)
    print(machine())
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        large(Path(folder, "matrix.npy"), parser.parse_args().gigabytes)
        two_passes(Path(folder, "matrix.npy"))
