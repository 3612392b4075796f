"""Matrices with the same singular vectors and other values."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .._matrices.foreign import per_matrix, to_torch
from .._matrices.product import Product
from .._op.arguments import Keywords, check_call
from .._op.dispatch import is_dense, run
from .._planning.options import Request
from .._solvers.solution import Solution
from .._support.checks import check_count
from .._support.transforms import traceable_precision, values_are_readable
from .core import Function, map_core
from .search import make_rule, search

# The core is diag(S) in value, and has the full derivative Uᴴ dA V.
_SUBSPACES = Request(core=True, warns=True)


def spectral_map(A: Any, rank: int, f: Function, **options: Unpack[Keywords]) -> Tensor:
    """`U diag(f(S)) Vh` of the `rank` leading triplets, in A's dtype.

    Derivatives stay exact when kept values are tied, and reach the tensors that `f` uses. A matrix
    that holds NaN or inf gives NaN.

    Args:
        A: `(*, m, n)`; dense, or a `Product`.
        rank: how many triplets; the others map to zero.
        f: a real function that acts on each value alone. It is called several times, on tensors
            of shape `(..., *, rank)`, so a tensor of shape `(*, 1)` in it is one for each matrix.
        options: those of `isvd`.

    Example:
        >>> spectral_map(torch.diag(torch.tensor([9.0, 4.0, 1.0])), 2, torch.sqrt).diagonal()
        tensor([3., 2., 0.])
    """
    A = _dense_or_product("spectral_map", A)
    check_function(f)
    return _assemble(run(A, rank, options, _SUBSPACES), f, A.dtype)


def soft_threshold(
    A: Any, threshold: Any, *, max_rank: int | None = None, **options: Unpack[Keywords]
) -> Tensor:
    """`U diag(max(S - threshold, 0)) Vh`: the proximal operator of the nuclear norm.

    It computes as many triplets as the threshold needs. Under `torch.compile` and `vmap` no value
    can be read, so it computes `max_rank` of them, or all. Derivatives are as for `spectral_map`.

    Args:
        A: `(*, m, n)`; dense, or a `Product`.
        threshold: a number that is not negative, or a tensor with one for each matrix, which may
            be learned.
        max_rank: values past this many become zero, however large they are.
        options: those of `isvd`.

    Example:
        >>> soft_threshold(torch.diag(torch.tensor([3.0, 2.0, 1.0])), 1.5).diagonal()
        tensor([1.5000, 0.5000, 0.0000])
    """
    A = _dense_or_product("soft_threshold", A)
    check_call(A, 0, options)
    cut, limit = per_matrix("threshold", threshold, A), min(A.shape[-2:])
    if isinstance(A, Product):
        limit = min(limit, A.B.shape[-1])
    if max_rank is not None:
        limit = min(limit, check_count("max_rank", max_rank))

    fixed_work = options.get("refine") is not None and options.get("tol") is None
    may_search = values_are_readable(A.device) and not (fixed_work and max_rank is not None)
    if may_search and isinstance(A, Tensor) and limit > 0 and A.numel() > 0:
        factors = search(A, make_rule(A, limit, cut), options, _SUBSPACES).outcome
    else:
        factors = run(A, limit, options, _SUBSPACES)
    return _assemble(factors, lambda S: torch.relu(S - cut), A.dtype)


def check_function(f: object) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function of the singular values, got {type(f).__name__}")


def _dense_or_product(caller: str, A: Any) -> Tensor | Product:
    A = to_torch(A)
    if not (is_dense(A) or isinstance(A, Product)):
        raise TypeError(
            f"{caller} refuses sparse, operator and sharded input, because its result would be "
            "one dense tensor; apply the function to the S of isvd or truncate"
        )
    return A


def _assemble(factors: Solution, f: Function, dtype: torch.dtype) -> Tensor:
    def checked(S: Tensor) -> Tensor:
        values = f(S.clone())  # It may work in place.
        if not isinstance(values, Tensor) or values.is_complex():
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(f"f must return a real tensor, such as torch.ones_like(S), got {kind}")
        if values.shape != S.shape:
            raise ValueError(
                f"f must act on each value alone, but it returned shape {tuple(values.shape)} "
                f"for shape {tuple(S.shape)}"
            )
        return values.to(S.dtype)

    U, core, Vh = factors[:3]
    with traceable_precision(U.device):
        return (U @ map_core(core, checked) @ Vh).to(dtype)
