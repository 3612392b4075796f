"""What plain PyTorch offers in one line, and how to match `svd_lowrank` to an error."""

import math
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

EQUAL_BELOW = 1e-4
"""Errors below this count as equal."""

_MAX_ITERATIONS = 24


def svd_lowrank(A: Tensor, rank: int, q: int, niter: int) -> tuple[Tensor, Tensor, Tensor]:
    torch.manual_seed(0)
    U, S, V = torch.svd_lowrank(A, q=q, niter=niter)
    return U[..., :rank], S[..., :rank], V[..., :rank].mH


def full_svd(A: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return U[..., :rank], S[..., :rank], Vh[..., :rank, :]


def gram_eigh(A: Tensor, rank: int) -> Tensor:
    """With both sets of vectors."""
    A = A.mT if A.shape[-2] > A.shape[-1] else A
    squares, U = torch.linalg.eigh(A @ A.mH)
    S = squares[..., -rank:].flip(-1).sqrt()
    (U[..., -rank:].flip(-1).mH @ A).div_(S[..., None])
    return S


def sketch_settings(
    A: Tensor, rank: int, is_good: Callable[[Tensor], bool], most_seconds: float = math.inf
) -> Iterator[tuple[int, int]]:
    """For each width, the fewest iterations whose values are good, from one run of the iteration.

    A width is given up once its iterations take `most_seconds`, or twice the quickest so far.
    """
    widths = {4 * math.ceil(factor * rank / 4) for factor in (1.25, 1.5, 2, 2.5, 3, 4)} | {rank + 6}
    A = A.mT if A.shape[-2] < A.shape[-1] else A
    adjoint = A.mH if A.layout == torch.strided else A.mT.to_sparse_csr()
    for q in sorted({min(width, A.shape[-1]) for width in widths}):
        torch.manual_seed(0)
        B = torch.randn(q, A.shape[-1], dtype=A.dtype, device=A.device)
        spent = 0.0
        for niter in range(_MAX_ITERATIONS):
            start = time.perf_counter()
            right, factor = torch.linalg.qr(adjoint @ torch.linalg.qr(A @ B.mT).Q)
            B, factor = right.mT, factor.cpu()
            if (spent := spent + time.perf_counter() - start) > most_seconds:
                break
            if is_good(torch.linalg.svdvals(factor)):
                most_seconds = min(most_seconds, 2 * spent + 1e-3)
                yield q, niter
                break
        if niter == 0 and spent > most_seconds:  # Wider ones are slower still.
            return
