"""`ieigh`: its arguments are checked here, and each kind of input is sent down its path."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .._linalg.extremes import Which
from .._matrices.foreign import to_dense, to_torch
from .._planning.options import Request
from .._support.checks import check_count
from .._support.precision import working_dtype
from .._support.torch_private import never_compiled
from .arguments import Keywords, check_call, draw_seed, with_drawn_seed
from .dispatch import as_implicit, is_dense, is_dtensor
from .eigen_autograd import differentiable_eigh
from .eigen_implicit import implicit_eigh
from .eigen_ops import Settings
from .results import EighResult

_PAIRS = Request(raises=True, warns=True)


def ieigh(
    A: Any, rank: int, *, which: Which = "largest", **options: Unpack[Keywords]
) -> EighResult:
    """The `rank` most extreme eigenpairs of each Hermitian matrix in `A`, differentiably.

    Each value is within 1 %, or within ten rounding errors of ‖A‖. The vectors' span and every
    gradient are within 1 % wherever the gaps that they depend on are at least 0.03 % of ‖A‖. What
    is not reached gives a `ConvergenceWarning`. SciPy's equivalent is `eigsh`.

    Args:
        A: `(*, n, n)`, Hermitian (symmetric, if it is real), of any kind that `isvd` takes. Both
            triangles are read, and the gradient is Hermitian.
        rank: how many pairs; from 0 to n.
        which: `"largest"` or `"smallest"` for that end of the spectrum, or `"magnitude"` for the
            values that are furthest from zero.
        options: those of `isvd`. Here `tol` limits `‖A v - λ v‖ / ‖A‖`, and `init` is an earlier
            result of `ieigh`.

    Returns:
        Real `eigenvalues (*, rank)` with their signs, the most extreme first, and orthonormal
        `eigenvectors (*, n, rank)`. The largest entry of each column is real and positive.

    Raises:
        ValueError: if a matrix is plainly not Hermitian, or holds NaN or inf. Under
            `torch.compile` or `vmap`, one that is not finite gets NaN.

    Example:
        >>> A = torch.diag(torch.tensor([3.0, -4.0, 1.0, 2.0]))
        >>> ieigh(A, 2).eigenvalues
        tensor([3., 2.])
        >>> ieigh(A, 2, which="magnitude").eigenvalues
        tensor([-4.,  3.])
    """
    if which not in ("largest", "smallest", "magnitude"):
        raise ValueError(f"which must be 'largest', 'smallest' or 'magnitude', got {which!r}")
    A, rank = to_torch(A), check_count("rank", rank)
    if len(A.shape) >= 2 and A.shape[-2] != A.shape[-1]:
        raise ValueError(f"A must be square to be Hermitian, got shape {tuple(A.shape)}")
    if is_dense(A):
        return EighResult(*dense_eigh(A, rank, which, options, _PAIRS)[:2])
    return EighResult(*_of_other_input(A, rank, which, options))


def dense_eigh(
    A: Any, rank: int, which: Which, keywords: Keywords, request: Request
) -> tuple[Tensor, ...]:
    """The results of `eigen_ops.truncated_eigh` for square tensors, with their derivatives."""
    if torch.compiler.is_compiling():
        request = request._replace(raises=False, warns=False)
    settings = Settings(which, request, check_call(A, rank, keywords))
    init, seed = _check_init(keywords.get("init"), A), draw_seed(keywords)
    return differentiable_eigh(A, init, seed, *settings.flattened())


@never_compiled
def _of_other_input(A: Any, rank: int, which: Which, keywords: Keywords) -> tuple[Tensor, Tensor]:
    wants_gradient = isinstance(A, Tensor) and A.requires_grad and torch.is_grad_enabled()
    request = _PAIRS._replace(derivative=wants_gradient)
    if not is_dtensor(A):
        options = with_drawn_seed(check_call(A, rank, keywords), draw_seed(keywords))
        init, source = _check_init(keywords.get("init"), A), as_implicit(A, strict=True)
        return implicit_eigh(source, A.dtype, init, Settings(which, request, options))
    # These are slow to import, and absent from some builds.
    from .._matrices.sharded import Sharded
    from .distributed import agree_on_call, distribute

    options, memory = agree_on_call(A, rank, {**keywords, "init": None}, request)
    settings = Settings(which, request, options._replace(max_memory=options.max_memory or memory))
    values, V = implicit_eigh(Sharded(A), A.dtype, _check_init(keywords.get("init"), A), settings)
    return distribute(values, A, []), distribute(V, A, [A.ndim - 2])


def _check_init(init: Any, A: Any) -> Tensor | None:
    """The warm start's vectors, detached, in the working dtype, and in A's batch shape."""
    if init is None:
        return None
    if not isinstance(init, (tuple, list)) or len(init) != 2:
        raise TypeError(
            f"init must be an earlier result (eigenvalues, eigenvectors), got {type(init).__name__}"
        )
    V = init[1].full_tensor() if is_dtensor(init[1]) else init[1]
    V, batch = to_dense(V, "init's eigenvectors").detach(), tuple(A.shape[:-2])
    if V.ndim < 2 or tuple(V.shape[:-2]) not in ((), batch) or V.shape[-2] != A.shape[-1]:
        raise ValueError(
            f"init has eigenvectors of shape {tuple(V.shape)}, which are not those of a matrix of "
            f"A's shape {tuple(A.shape)}"
        )
    if V.is_complex() and not A.dtype.is_complex:
        raise TypeError(f"init is {V.dtype}, but A is real")
    return V.to(A.device, working_dtype(A.dtype)).expand(*batch, -1, -1)
