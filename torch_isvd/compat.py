"""Replacements for PyTorch's SVD and Hermitian eigendecomposition, with its signatures and results.

`svd`, `svdvals`, `eigh` and `eigvalsh` replace those of `torch.linalg`. `svd_lowrank` and
`pca_lowrank` give `isvd`'s default accuracy whatever `niter` is, and the same result at every call.
"""

from typing import Any

from torch import Tensor

from ._analysis.pca import pca
from ._full.drop_in import eigh, eigvalsh, svd, svdvals
from ._matrices.difference import difference
from ._matrices.foreign import to_torch
from ._op.api import isvd
from ._op.arguments import check_call
from ._support import pickling as _pickling
from ._support.checks import check_count

__all__ = ["eigh", "eigvalsh", "pca_lowrank", "svd", "svd_lowrank", "svdvals"]
_pickling.publish(globals(), ["eigh", "eigvalsh", "svd", "svdvals"])

_DEFAULT_RANK = 6  # PyTorch's.


def svd_lowrank(
    A: Any, q: int | None = _DEFAULT_RANK, niter: int | None = 2, M: Any = None
) -> tuple[Tensor, Tensor, Tensor]:
    """`torch.svd_lowrank`: the `q` leading singular triplets of `A - M`.

    Args:
        A: `(*, m, n)`; anything that `isvd` takes. A sparse A stays sparse.
        q: how many triplets. It is lowered to `min(m, n)` if it is larger.
        niter: checked, and then ignored.
        M: a tensor that broadcasts to A's shape, such as its mean.

    Returns:
        Contiguous `U (*, m, q)`, `S (*, q)` and `V (*, n, q)`.

    Example:
        >>> import torch
        >>> U, S, V = svd_lowrank(torch.randn(50, 40), q=5)
        >>> V.shape
        torch.Size([40, 5])
    """
    A = _checked(A, niter)
    rank = min(_DEFAULT_RANK if q is None else check_count("q", q), *A.shape[-2:])
    U, S, Vh = isvd(A if M is None else difference(A, M), rank)
    return U, S, Vh.mH.contiguous().resolve_conj()


def pca_lowrank(
    A: Any, q: int | None = None, center: bool = True, niter: int = 2
) -> tuple[Tensor, Tensor, Tensor]:
    """`torch.pca_lowrank`: the `q` leading singular triplets of A less its column means.

    Args:
        A: `(*, m, n)`; anything that `pca` takes. A sparse A stays sparse.
        q: how many triplets; by default `min(6, m, n)`.
        center: whether to subtract the means.
        niter: checked, and then ignored.

    Returns:
        Contiguous `U (*, m, q)`, `S (*, q)` and `V (*, n, q)`.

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
    assert result.U is not None
    return result.U, result.S, result.Vh.mH.contiguous().resolve_conj()


def _checked(A: Any, niter: int | None) -> Any:
    if niter is not None:
        check_count("niter", niter)
    A = to_torch(A)
    check_call(A, 0, {})
    return A
