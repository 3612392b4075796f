"""Jacobi's method in PyTorch, for large batches of tiny symmetric matrices on a CPU.

LAPACK takes such matrices one at a time, on one thread. Here each op takes one entry of them all.
"""

import itertools

import torch
from torch import Tensor

from .._support import devices
from .blocks import tiny

_MOST_SIDE = 4  # The ops grow as the cube of the side, and past this LAPACK is as quick.
_LEAST_BATCH = 100  # Times the cube of the side. With fewer matrices, starting the ops costs more.
_SWEEPS = {2: 1, 3: 4, 4: 5}  # Convergence is quadratic, and these reach single precision.


def pays(matrix: Tensor) -> bool:
    batch, side, _ = matrix.shape
    is_suited = 1 < side <= _MOST_SIDE and batch >= _LEAST_BATCH * side**3
    return is_suited and not (matrix.is_complex() or devices.is_accelerator(matrix.device))


def eigh(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """As `small.eigh`. A matrix that is not finite gets NaN values."""
    batch, side, _ = matrix.shape
    entries = matrix.permute(1, 2, 0).contiguous()
    size = entries.abs().amax((0, 1)).clamp_min_(tiny(matrix))
    # Each row is followed by its eigenvector, since the same rotations apply to both.
    rows = matrix.new_zeros(side, 2 * side, batch)
    torch.div(entries, size, out=rows[:, :side])
    rows[:, side:].diagonal().fill_(1)
    for _ in range(_SWEEPS[side] + (side > 2 and matrix.dtype == torch.float64)):
        for p, q in itertools.combinations(range(side), 2):
            _rotate(rows, p, q)
    values, order = (rows.diagonal() * size[:, None]).sort(descending=True)
    chosen = order[:, :count, None].expand(-1, -1, side)
    return values[:, :count], rows[:, side:].permute(2, 0, 1).gather(1, chosen)


def _rotate(rows: Tensor, p: int, q: int) -> None:
    """Make entry (p, q) zero, in place."""
    # Entries whose squares would underflow are dropped: arithmetic on such numbers is slow.
    corner = rows[p, q].hardshrink(tiny(rows) ** 0.25)
    half = (rows[q, q] - rows[p, p]).mul_(0.5)
    root = (half * half).addcmul_(corner, corner).sqrt_().clamp_min_(tiny(rows) ** 0.5)
    tangent = corner / root.copysign_(half).add_(half)
    cosine = (tangent * tangent).add_(1).rsqrt_()
    sine, shift = tangent * cosine, corner.mul_(tangent)
    first, last = rows[p, p] - shift, rows[q, q] + shift
    turned = (rows[p] * cosine).addcmul_(rows[q], sine, value=-1)
    rows[q].mul_(cosine).addcmul_(rows[p], sine)
    rows[p] = turned
    rows[p, p], rows[q, q], rows[p, q], rows[q, p] = first, last, 0, 0
    for other in set(range(len(rows))) - {p, q}:
        rows[other, p], rows[other, q] = rows[p, other], rows[q, other]
