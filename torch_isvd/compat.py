"""`torch.svd_lowrank` and `torch.pca_lowrank`, with their signatures and results.

Both give `isvd`'s default accuracy whatever `niter` is, and the same result at every call.
"""

from typing import Any

from torch import Tensor

from ._analysis.pca import pca
from ._matrices.difference import difference
from ._matrices.foreign import to_torch
from ._op.api import isvd
from ._op.arguments import check_call
from ._support.checks import check_count

__all__ = ["pca_lowrank", "svd_lowrank"]

_DEFAULT_RANK = 6  # PyTorch's.


def svd_lowrank(
    A: Any, q: int | None = _DEFAULT_RANK, niter: int | None = 2, M: Any = None
) -> tuple[Tensor, Tensor, Tensor]:
    """`U (*, m, q)`, `S (*, q)` and `V (*, n, q)` of `A - M`, where M broadcasts to A's shape.

    `q` is lowered to `min(m, n)` if it is larger. A sparse A stays sparse.

    Example:
        >>> import torch
        >>> U, S, V = svd_lowrank(torch.randn(50, 40), q=5)
        >>> V.shape
        torch.Size([40, 5])
    """
    A = _checked(A, niter)
    rank = min(_DEFAULT_RANK if q is None else check_count("q", q), *A.shape[-2:])
    U, S, Vh = isvd(A if M is None else difference(A, M), rank)
    return U, S, Vh.mH.resolve_conj()


def pca_lowrank(
    A: Any, q: int | None = None, center: bool = True, niter: int = 2
) -> tuple[Tensor, Tensor, Tensor]:
    """`U (*, m, q)`, `S (*, q)` and `V (*, n, q)` of A less its column means, if `center`.

    By default `q` is `min(6, m, n)`. A sparse A stays sparse.

    Example:
        >>> import torch
        >>> U, S, V = pca_lowrank(torch.randn(50, 40))
        >>> V.shape
        torch.Size([40, 6])
    """
    A = _checked(A, niter)
    if q is not None and check_count("q", q) > min(A.shape[-2:]):
        raise ValueError(f"q must be at most min(m, n) for A of shape {tuple(A.shape)}, got {q}")
    if not center or A.shape[-2] == 0:
        return svd_lowrank(A, q)
    result = pca(A, min(_DEFAULT_RANK, *A.shape[-2:]) if q is None else q)
    return result.U, result.S, result.Vh.mH.resolve_conj()


def _checked(A: Any, niter: int | None) -> Any:
    if niter is not None:
        check_count("niter", niter)
    A = to_torch(A)
    check_call(A, 0, {})
    return A
