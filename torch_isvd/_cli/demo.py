"""`torch-isvd demo`: the main job, beside PyTorch's own two."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels import library
from .._op.api import isvd

_BATCH, _ROWS, _COLUMNS, _RANK = 8, 384, 768, 16

Method = Callable[[Tensor], tuple[Tensor, ...]]


def add_parser(subparsers: Any) -> None:
    summary = "decompose a built-in batch, take a gradient, and compare with PyTorch's SVDs"
    subparsers.add_parser("demo", help=summary, description=summary).set_defaults(run=run)


def _full(A: Tensor) -> tuple[Tensor, ...]:
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return U[..., :_RANK], S[..., :_RANK], Vh[..., :_RANK, :]


def _randomized(width: int, iterations: int) -> Method:
    def method(A: Tensor) -> tuple[Tensor, ...]:
        U, S, V = torch.svd_lowrank(A, q=width, niter=iterations)
        return U[..., :_RANK], S[..., :_RANK], V[..., :_RANK].mT

    return method


def _step(method: Method, A: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, float, float]:
    """The values, the gradient of a loss on the approximation, and the time that each took."""
    A = A.detach().requires_grad_()
    start = time.perf_counter()
    U, S, Vh = method(A)
    middle = time.perf_counter()
    (gradient,) = torch.autograd.grad((U * S[:, None] @ Vh * weights).sum(), A)
    return S.detach(), gradient, middle - start, time.perf_counter() - middle


def run(arguments: argparse.Namespace) -> None:
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(_BATCH, n, _ROWS)).Q for n in (_ROWS, _COLUMNS))
    A = left / torch.arange(1, _ROWS + 1) ** 0.5 @ right.mT
    weights = torch.randn_like(A)
    exact_values, exact_gradient, _, _ = _step(_full, A.double(), weights)
    methods: dict[str, Method] = {
        "torch_isvd.isvd": lambda A: isvd(A, _RANK),
        "torch.linalg.svd": _full,
        f"torch.svd_lowrank, q={_RANK + 10}, niter=2": _randomized(_RANK + 10, 2),
        f"torch.svd_lowrank, q={3 * _RANK}, niter=4": _randomized(3 * _RANK, 4),
    }
    print(f"Rank {_RANK} of {_BATCH} float32 matrices, {_ROWS} x {_COLUMNS}, with values j^-0.5.")
    print("Errors are relative, against the exact truncated SVD in float64.")
    print(f"Ours runs on {library.describe()}.\n")
    print(f"{'':34}{'forward':>10}{'backward':>11}{'value error':>13}{'gradient error':>16}")
    for name, method in methods.items():
        runs = [_step(method, A, weights) for _ in range(3)]
        values, gradient, forward, backward = min(runs, key=lambda run: run[2] + run[3])
        value_error = (values / exact_values - 1).abs().max()
        gradient_error = (gradient - exact_gradient).norm() / exact_gradient.norm()
        print(
            f"{name:34}{forward * 1e3:7.0f} ms{backward * 1e3:8.0f} ms"
            f"{value_error:13.1e}{gradient_error:16.1e}"
        )
