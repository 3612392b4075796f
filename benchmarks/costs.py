"""Fits the constants of the CPU's cost model, in `torch_isvd/_planning/costs.py`."""

from collections.abc import Callable
from unittest import mock

import numpy as np
import torch
from scipy.optimize import nnls

from testkit.routes import backend
from torch_isvd._kernels import calls
from torch_isvd._kernels.library import Kernel
from torch_isvd._linalg.context import Context
from torch_isvd._linalg.orthonormal import extend
from torch_isvd._linalg.products import gram, multiply_twice, project_out
from torch_isvd._linalg.small import eigh, svd

from .measure import interleaved, machine, print_table

SIDES = (3, 6, 12, 20, 32, 48, 80, 130, 250, 500, 1000)


def fit(terms: list[list[float]], times: list[float]) -> tuple[str, str]:
    """The coefficients with the least relative error, and the worst ratio to the times."""
    matrix = np.array(terms) / np.array(times)[:, None]
    scales = matrix.max(0)
    coefficients = nnls(matrix / scales, np.ones(len(times)))[0] / scales
    worst = np.exp(np.abs(np.log(matrix @ coefficients)).max())
    return ", ".join(f"{x:.2g}" for x in coefficients), f"{worst:.2f}"


def each(call: Callable, *tensors) -> float:
    return interleaved({"": lambda: call(*tensors)}, 5, budget=0.5)[""] / len(tensors[0])


def factorization(
    call: Callable, dtype: torch.dtype, sides=SIDES, least: int = 2
) -> tuple[str, str]:
    terms, times = [], []
    for side in sides:
        G = gram(
            torch.randn(least * max(1, 2**18 // least // side**2), side, 2 * side, dtype=dtype)
        )
        for count in {1 + side // 16, side // 2}:
            terms.append([1, side**2, side**3, count * side**2])
            times.append(each(lambda G, count=count: call(G, count), G))
    return fit(terms, times)


def eigh_by(kernel: Kernel, dtype: torch.dtype, *sizes) -> tuple[str, str]:
    with mock.patch.object(calls, "eigh_kernel", return_value=kernel):
        return factorization(eigh, dtype, *sizes)


def products(dtype: torch.dtype, *, is_low_precision: bool = False) -> tuple[str, str]:
    terms, times = [], []
    for batch, rows, columns in [(1, 3000, 3100), (1, 700, 3000), (30, 500, 520), (200, 130, 260)]:
        A, scale = torch.randn(batch, columns, rows, dtype=dtype).mT, torch.ones(batch, 1, 1)
        for width in (32, 64) if is_low_precision else (8, 16, 32, 64):
            block = torch.randn(batch, width, rows, dtype=dtype)
            terms.append([4 * rows * columns * width, 4 * rows * columns])
            times.append(each(multiply_twice, block, A, scale.to(dtype), None, is_low_precision))
    return fit(terms, times)


def blocks(dtype: torch.dtype) -> tuple[str, str]:
    terms, times, context = [], [], Context(0, torch.device("cpu"))
    for batch, rows in [(2, 4000), (30, 500), (200, 130), (2000, 50)]:
        for width, size in [(8, 8), (8, 32), (16, 32), (32, min(rows - 32, 150))]:
            basis = torch.linalg.qr(torch.randn(batch, rows, size, dtype=dtype)).Q.mT.contiguous()
            block = torch.randn(batch, width, rows, dtype=dtype)
            terms.append([1, 8 * width * (width + size) * rows])
            times.append(each(lambda x, Q: extend(project_out(x, Q), Q, context), block, basis))
    return fit(terms, times)


KERNELS, TORCH = ("",), ("torch",)
FACTORS = "once, square, cube, vector"
PARTS = {
    f"eigh: {FACTORS}": (TORCH, lambda dtype: factorization(eigh, dtype)),
    f"svd: {FACTORS}": (TORCH, lambda dtype: factorization(lambda G, _: svd(G), dtype)),
    f"eigh_kernel: {FACTORS}": (KERNELS, lambda dtype: eigh_by(Kernel.EIGH, dtype, SIDES[2:])),
    f"batch_eigh_kernel: {FACTORS}": (
        KERNELS,
        lambda dtype: eigh_by(Kernel.BATCH_EIGH, dtype, SIDES[2:8], 32),
    ),
    "flop, flop × reading": (KERNELS + TORCH, products),
    "split_flop, split_flop × reading": (
        KERNELS,
        lambda dtype: products(dtype, is_low_precision=True),
    ),
    "each_block, block_flop": (KERNELS + TORCH, blocks),
}


def rows():
    for name, (choices, part) in PARTS.items():
        for choice in choices:
            for dtype in (torch.float32, torch.float64):
                with backend(choice):
                    yield [name, choice or "kernels", dtype, *part(dtype)]


if __name__ == "__main__":
    print(machine())
    print_table(["Constants", "Backend", "dtype", "Fit", "Worst ratio"], rows())
