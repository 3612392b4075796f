"""The truncated SVD whose rank comes from the singular values."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from .._linalg.tolerances import SINGLE_TIE, tie_share
from .._matrices.foreign import per_matrix, to_torch
from .._matrices.means import Means
from .._matrices.norms import frobenius_norm
from .._matrices.operator import Operator
from .._matrices.product import Product
from .._op.api import STRICT, triplets
from .._op.arguments import Keywords, check_call
from .._op.dispatch import is_dtensor
from .._support.checks import check_count, check_number
from .._support.precision import working_dtype
from .._support.transforms import values_are_readable
from .rule import on_host
from .search import make_rule, search


@dataclass(frozen=True)
class Truncation:
    """What `truncate` keeps. The factors have the batch's largest rank, k.

    Attributes:
        U: `(*, m, k)`.
        S: `(*, k)`; zero past each matrix's own rank.
        Vh: `(*, k, n)`.
        rank: `(*)`, int64; how many triplets each matrix keeps.
        discarded: `(*)`; the share of Σσ² that is lost. It has no gradient, and is NaN for an
            operator whose `frobenius_norm` would be needed and was not given.

    Example:
        >>> result = truncate(torch.diag(torch.tensor([3.0, 2.0, 1.0])), atol=1.5)
        >>> result.U.shape, result.rank
        (torch.Size([3, 2]), tensor(2))
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    rank: Tensor
    discarded: Tensor


def truncate(
    A: Any,
    *,
    energy: float | None = None,
    rtol: float | None = None,
    atol: Any = None,
    max_rank: int | None = None,
    frobenius_norm: Any = None,
    **options: Unpack[Keywords],
) -> Truncation:
    """The leading triplets of each matrix, as many as its singular values call for.

    Of several criteria, the one that gives the smallest rank wins. Only `max_rank` cuts between
    tied values, and values that are zero to rounding are never kept.

    Args:
        A: `(*, m, n)`; anything that `isvd` takes but a DTensor.
        energy: keep the fewest triplets that hold this share of Σσ².
        rtol: keep the values above `rtol · σ₁`.
        atol: keep the values above this; a number, or one for each matrix.
        max_rank: keep no more than this.
        frobenius_norm: that of an operator, which `energy` and `discarded` need.
        options: those of `isvd`. The rank of `init` is also the first guess at the rank.

    Returns:
        A `Truncation`: `U (*, m, k)`, `S (*, k)` and `Vh (*, k, n)` at the batch's largest rank k,
        and each matrix's own `rank (*)` and `discarded (*)` share of Σσ².

    Example:
        >>> result = truncate(torch.diag(torch.tensor([4.0, 2.0, 2.0, 1.0])), energy=0.7)
        >>> result.S, result.rank, result.discarded
        (tensor([4., 2., 2.]), tensor(3), tensor(0.0400))
    """
    # The shapes depend on the values, so no graph can hold this call.
    call = torch.compiler.disable(_truncate) if torch.compiler.is_compiling() else _truncate
    return call(A, energy, rtol, atol, max_rank, frobenius_norm, options)


def _truncate(
    A: Any, energy: Any, rtol: Any, atol: Any, max_rank: Any, norm: Any, options: Keywords
) -> Truncation:
    A = to_torch(A)
    check_call(A, 0, options)
    if is_dtensor(A):
        raise TypeError("truncate does not take a DTensor; call isvd, or pass A.full_tensor()")
    require_readable_values("truncate", A.device)
    if all(criterion is None for criterion in (energy, rtol, atol, max_rank)):
        raise ValueError("truncate needs at least one of energy, rtol, atol and max_rank")
    energy = None if energy is None else check_number("energy", energy, at_most=1.0)
    rtol = 0.0 if rtol is None else check_number("rtol", rtol, allow_zero=True)
    atol = None if atol is None else _constants("atol", atol, A)
    max_rank = None if max_rank is None else check_count("max_rank", max_rank)
    norm = _checked_norm(A, norm, is_needed=energy is not None)
    if 0 in A.shape:
        U, S, Vh = triplets(A, 0, options, STRICT)
        nothing = S.new_zeros(A.shape[:-2])
        return Truncation(U, S, Vh, nothing.long(), nothing)

    # Even rank 0 takes one triplet, to learn what is discarded.
    limit, tie = None if max_rank is None else max(max_rank, 1), _tie(A, options.get("tol"))
    rule = make_rule(A, limit, atol, norm, rtol=rtol, energy=energy, tie=tie)
    (U, S, Vh, *_), spectrum, ranks = search(A, rule, options, STRICT)
    if norm is not None and (S.detach() / norm).square().sum(-1).max() > 1.02:  # Values are to 1 %.
        raise ValueError("frobenius_norm is less than the norm of A's leading singular values")
    ranks, losses = ranks * (max_rank != 0), spectrum.losses()
    lost = np.take_along_axis(losses, ranks, 1) / np.where(losses[:, :1] == 0, 1, losses[:, :1])
    rank = torch.as_tensor(ranks, device=S.device).view(A.shape[:-2])
    discarded = torch.as_tensor(lost, dtype=S.dtype, device=S.device).view(A.shape[:-2])
    U, S, Vh = _leading(U, S, Vh, int(ranks.max()))
    S = torch.where(torch.arange(S.shape[-1], device=S.device) < rank[..., None], S, 0)
    return Truncation(U, S, Vh, rank, discarded)


def require_readable_values(caller: str, device: torch.device) -> None:
    """Raise where the singular values cannot decide a result's shape."""
    if not values_are_readable(device):
        raise RuntimeError(
            f"{caller} reads the singular values to choose its shapes, which vmap, export and meta "
            "tensors do not allow; pass the whole batch in one call, or give a fixed rank"
        )


def centered_by_energy(
    A: Tensor | Product, means: Means | None, energy: float, limit: int | None, options: Keywords
) -> tuple[Tensor, Tensor, Tensor]:
    """The fewest triplets that hold this share of Σσ² in every matrix of `A - means`."""
    request = STRICT._replace(center=means is not None)
    if 0 in A.shape or limit == 0:
        return triplets(A, 0, options, request)
    rule = make_rule(A, limit, None, energy=energy, tie=_tie(A, options.get("tol")))
    if means is not None and isinstance(A, Tensor):
        with torch.no_grad():
            rule = replace(rule, norm=on_host(frobenius_norm(A, means)[..., None]))
    (U, S, Vh, *_), _, ranks = search(A, rule, options, request)
    return _leading(U, S, Vh, int(ranks.max()))


def _leading(U: Tensor, S: Tensor, Vh: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    if rank == S.shape[-1]:
        return U, S, Vh
    return U[..., :rank].contiguous(), S[..., :rank].contiguous(), Vh[..., :rank, :].contiguous()


def _checked_norm(A: Tensor | Operator, norm: Any, *, is_needed: bool) -> Tensor | None:
    if isinstance(A, (Tensor, Product)):
        if norm is not None:
            raise ValueError("frobenius_norm is for operators only; that of A is computed")
    elif norm is None and is_needed:
        raise ValueError(
            "energy is a share of the squared Frobenius norm, which an operator's products do "
            "not give; pass frobenius_norm=..., or choose the rank by rtol or atol"
        )
    return None if norm is None else _constants("frobenius_norm", norm, A)


def _tie(A: Tensor | Operator, tol: float | None) -> float:
    """Values this close, relatively, are tied. `tol` narrows that, as far as the dtype allows."""
    return max(tie_share(working_dtype(A.dtype)), min(tol or SINGLE_TIE, SINGLE_TIE))


def _constants(name: str, value: Any, A: Tensor | Operator) -> Tensor:
    numbers = per_matrix(name, value, A).detach()
    if not numbers.isfinite().all():
        raise ValueError(f"{name} must be finite, got {value}")
    return numbers
