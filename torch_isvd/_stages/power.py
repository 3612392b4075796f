"""Fixed work on small matrices: subspace iteration on `A Aᴴ`, shifted by Chebyshev roots.

It takes the steps of block Krylov without its wide eigenproblem. `fused.py` is the same iteration,
written for a compiler.
"""

import math

import torch
from torch import Tensor

from .._linalg.blocks import row_norms
from .._linalg.context import Context
from .._linalg.orthonormal import ROUGH, orthonormalize
from .._matrices.base import Matrix


def refine_by_shifts(A: Matrix, basis: Tensor, rank: int, steps: int, context: Context) -> Tensor:
    """Exactly `steps` steps."""
    counts = torch.arange(steps, device=A.device)
    for count in counts:
        image = A.left(basis)
        amount = shift(row_norms(image).square(), rank, count, steps)
        shifted = torch.addcmul(A.right(image), amount, basis, value=-1)
        basis, _ = orthonormalize(shifted, context, accuracy=ROUGH)
    return basis


def shift(quotients: Tensor, rank: int, count: Tensor, steps: int) -> Tensor:
    """Root `count` of the polynomial of degree `steps` that is smallest below the basis's values.

    `quotients` are the rows' Rayleigh quotients. The roots keep well below the k-th, and the large
    ones come last, when the quotients are best.
    """
    cut = torch.minimum(quotients.amin(-1), 0.6 * quotients[:, :rank].amin(-1))
    root = torch.sin((count + 0.5) * (math.pi / 2 / steps)) ** 2
    return (cut * root)[:, None, None]
