"""Matrices with the same singular vectors and other values."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .._linalg.differentiable import matmul
from .._linalg.tolerances import zero_level
from .._matrices.foreign import per_matrix, to_torch
from .._matrices.product import Product
from .._op.arguments import Keywords, check_call
from .._op.dispatch import decompose, is_dense
from .._planning.options import Request
from .._solvers.solution import Solution
from .._support.checks import check_count, check_flag
from .._support.precision import working_dtype
from .._support.transforms import may_be_differentiated, traceable_precision, values_are_readable
from .core import map_core
from .function import Function, checked
from .hermitian import map_hermitian
from .null_space import warn_if_arbitrary, with_null_space_derivative
from .search import make_rule, search

# Asks for S as a square core, whose value is diag(S) and whose derivative is all of Uᴴ dA V.
_SUBSPACES = Request(core=True, warns=True)
_NULL_MARGIN = 2  # A computed zero can come out a little above the usual rounding level.


def spectral_map(
    A: Any,
    rank: int,
    f: Function,
    *,
    hermitian: bool = False,
    warn_null_space: bool = True,
    **options: Unpack[Keywords],
) -> Tensor:
    """A function of the leading singular values or, with `hermitian`, of the largest eigenvalues.

    Derivatives stay exact when kept values are tied, and reach the tensors that `f` uses. A matrix
    that holds NaN or inf gives NaN.

    Args:
        A: `(*, m, n)`; dense, or a `Product`.
        rank: how many values are kept; the others map to zero.
        f: a real function of the descending values, which should act on each alone. It is called
            several times, on tensors of shape `(..., *, rank)`, so a tensor of shape `(*, 1)` in
            it is one for each matrix.
        hermitian: A is Hermitian, and f gets its eigenvalues with their signs. Those within
            rounding of zero are given as 0. Use this for roots and whitening of a covariance.
        warn_null_space: warn if f(0) is not 0 and a kept value is zero, with vectors that could be
            any of a null space. That cannot happen with `hermitian` at full rank.
        options: those of `isvd`.

    Returns:
        `U diag(f(S)) Vh`, or `V diag(f(λ)) Vᴴ` if `hermitian`, in A's shape and dtype.

    Raises:
        ValueError: if `hermitian` is set and A plainly is not.

    Example:
        >>> spectral_map(torch.diag(torch.tensor([9.0, 4.0, 1.0])), 2, torch.sqrt).diagonal()
        tensor([3., 2., 0.])
        >>> covariance = torch.diag(torch.tensor([3.0, 0.0]))
        >>> spectral_map(covariance, 2, lambda x: (x + 1).rsqrt(), hermitian=True).diagonal()
        tensor([0.5000, 1.0000])
    """
    A = _dense_or_product("spectral_map", A)
    check_function(f)
    check_flag("warn_null_space", warn_null_space)
    if check_flag("hermitian", hermitian):
        rank = check_call(A, rank, options).rank
        if A.shape[-2] != A.shape[-1]:
            raise ValueError(f"hermitian=True needs square matrices, got shape {tuple(A.shape)}")
        if isinstance(A, Product):  # The result is as large as the product.
            working = working_dtype(A.dtype)
            A = matmul(A.B.to(working), A.C.to(working)).to(A.dtype)
        return map_hermitian(A, rank, checked(f), warn_null_space, options)
    factors = decompose(A, rank, options, _SUBSPACES)
    if warn_null_space:
        S = factors.S.detach().diagonal(dim1=-2, dim2=-1).real
        warn_if_arbitrary(checked(f), S, _NULL_MARGIN * zero_level(S) >= S)
    return _assemble(A, factors, checked(f))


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

    Returns:
        The shrunk matrices, in A's shape and dtype.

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
        factors = decompose(A, limit, options, _SUBSPACES)
    return _assemble(A, factors, lambda S: torch.relu(S - cut))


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


def _assemble(A: Tensor | Product, factors: Solution, f: Function) -> Tensor:
    U, core, Vh = factors[:3]
    with traceable_precision(U.device):  # For any products inside f.
        result = matmul(U, map_core(core, f), Vh)
        is_whole = 0 < core.shape[-1] == min(A.shape[-2:]) < max(A.shape[-2:])
        if isinstance(A, Tensor) and is_whole and may_be_differentiated(A):
            S = core.detach().diagonal(dim1=-2, dim2=-1).real
            result = with_null_space_derivative(result, A, U.detach(), S, Vh.detach(), f)
        return result.to(A.dtype)
