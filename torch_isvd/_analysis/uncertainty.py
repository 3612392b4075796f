"""Standard errors from the spread between sketches, by a jackknife."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._linalg.blocks import flat
from .._linalg.context import Context
from .._matrices.base import Matrix
from .._matrices.dense import Dense
from .._matrices.foreign import to_torch
from .._op.arguments import Keywords, check_call, draw_seed, with_drawn_seed
from .._op.dispatch import as_implicit, is_dense, is_dtensor
from .._op.reporting import require_finite
from .._support.precision import full_precision
from .jackknife import jackknife

_SKETCHES = 32


@dataclass(frozen=True)
class Uncertainty:
    """`U`, `S` and `Vh`, and the standard error of each of their entries.

    Attributes:
        U: `(*, m, rank)`.
        S: `(*, rank)`.
        Vh: `(*, rank, n)`.
        U_stderr: of U's shape.
        S_stderr: of S's shape.
        Vh_stderr: of Vh's shape.

    Example:
        >>> uncertainty(torch.randn(40, 50), 3).U_stderr.shape
        torch.Size([40, 3])
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    U_stderr: Tensor
    S_stderr: Tensor
    Vh_stderr: Tensor


def uncertainty(A: Any, rank: int, **options: Unpack[Keywords]) -> Uncertainty:
    """The paper's decomposition, and how much it would change with another seed.

    The errors measure variance, not bias: sketched singular values are too small on average, often
    by many standard errors. Nothing here is differentiable.

    Args:
        A: `(*, m, n)`; anything that `isvd` takes but a DTensor.
        rank: how many triplets; at least 1.
        options: those of `isvd`, with 32 sketches and `refine=0` by default. There must be at
            least 4 sketches, and no `init`.

    Returns:
        An `Uncertainty`: the factors, and the standard error of each entry.

    Example:
        >>> A = torch.diag(0.7 ** torch.arange(100.0))
        >>> bool((uncertainty(A, 3).S_stderr < 1e-3).all())
        True
    """
    A = to_torch(A)
    if options.get("init") is not None:
        raise ValueError("uncertainty takes no init: the sketches must be independent")
    if options.get("sketches") is None:
        options["sketches"] = _SKETCHES
    if options.get("refine") is None and options.get("tol") is None:
        options["refine"] = 0
    settings = with_drawn_seed(check_call(A, rank, options), draw_seed(options))
    if (settings.sketches or 0) < 4:
        raise ValueError(f"sketches must be at least 4 to show a spread, got {settings.sketches}")
    if rank == 0 or 0 in A.shape:
        raise ValueError(
            f"uncertainty needs a rank above 0 and a matrix, got rank {rank} of {tuple(A.shape)}"
        )
    if is_dtensor(A):
        raise TypeError("uncertainty does not take a DTensor")
    with torch.no_grad(), full_precision(A.device):
        matrix: Matrix
        if isinstance(A, Tensor) and is_dense(A):
            matrix = Dense(flat(A.detach()))
        else:
            matrix = as_implicit(A, strict=True)
        solution, errors = jackknife(matrix, settings, Context(settings.seed, A.device))
    batch = A.shape[:-2]
    require_finite(solution.S.isfinite().all(-1).view(batch))
    return Uncertainty(*(x.reshape(*batch, *x.shape[1:]) for x in (*solution[:3], *errors)))
