"""The truncated SVD whose rank comes from the singular values."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._checks import check_count, check_number
from .._linalg.precision import working_dtype
from .._matrices.foreign import per_matrix, to_torch
from .._matrices.operator import Operator
from .._matrices.product import Product
from .._op.arguments import Keywords, check_call
from .._op.dispatch import is_dtensor
from .._tracing import values_are_readable
from . import engine
from .rule import Rule
from .search import search

# Without `tol`, equal values can come out this far apart, relatively. It is float32's level for a
# tie, and a quarter of the least gap that the default accuracy resolves.
_DEFAULT_TIE = 7e-5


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
    if not values_are_readable(A.device):
        raise RuntimeError(
            "truncate reads the singular values to choose its shapes, which vmap, export and meta "
            "tensors do not allow; pass the whole batch in one call, or use isvd"
        )
    rule = _checked_rule(A, energy, rtol, atol, max_rank, options.get("tol"))
    if isinstance(A, Operator) and not isinstance(A, Product):
        if norm is not None:
            norm = per_matrix("frobenius_norm", norm, A).detach()
        elif energy is not None:
            raise ValueError(
                "energy is a share of the squared Frobenius norm, which an operator's products do "
                "not give; pass frobenius_norm=..., or choose the rank by rtol or atol"
            )
    elif norm is not None:
        raise ValueError("frobenius_norm is for operators only; that of A is computed")

    if 0 in A.shape:
        U, S, Vh = engine.triplets(A, 0, options, strict=True)
        nothing = S.new_zeros(A.shape[:-2])
        return Truncation(U, S, Vh, nothing.long(), nothing)

    def decompose(rank: int, settings: Keywords) -> tuple[Tensor, ...]:
        return engine.triplets(A, rank, settings, strict=True)

    (U, S, Vh), spectrum, rank = search(A, rule, options, decompose, norm)
    if norm is not None and (S.detach() / norm).square().sum(-1).max() > 1.02:  # Values are to 1 %.
        raise ValueError("frobenius_norm is less than the norm of A's leading singular values")
    rank = rank * (max_rank != 0)
    losses, widest = spectrum.losses(), int(rank.max())
    discarded = torch.where(losses[..., :1] == 0, 0, losses.gather(-1, rank) / losses[..., :1])
    S = torch.where(torch.arange(widest, device=S.device) < rank, S[..., :widest], 0)
    U, Vh = U[..., :widest].contiguous(), Vh[..., :widest, :].contiguous()
    return Truncation(U, S, Vh, rank[..., 0], discarded[..., 0])


def _checked_rule(
    A: Tensor | Operator, energy: Any, rtol: Any, atol: Any, max_rank: Any, tol: float | None
) -> Rule:
    if all(criterion is None for criterion in (energy, rtol, atol, max_rank)):
        raise ValueError("truncate needs at least one of energy, rtol, atol and max_rank")
    limit = min(A.shape[-2:])
    if max_rank is not None:  # Even rank 0 takes one triplet, to learn what is discarded.
        limit = min(limit, max(check_count("max_rank", max_rank), 1))
    rounding = torch.finfo(working_dtype(A.dtype)).eps ** 0.6  # As in the derivative.
    return Rule(
        limit,
        energy=None if energy is None else check_number("energy", energy, at_most=1.0),
        rtol=None if rtol is None else check_number("rtol", rtol, allow_zero=True),
        atol=None if atol is None else per_matrix("atol", atol, A).detach(),
        tie=max(rounding, min(tol or _DEFAULT_TIE, _DEFAULT_TIE)),
    )
