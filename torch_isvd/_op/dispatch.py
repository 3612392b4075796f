"""The door: every kind of input is checked here and sent down its path."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_count
from .._linalg.precision import working_dtype
from .._matrices.base import Source
from .._matrices.centered import Centered
from .._matrices.foreign import to_torch
from .._matrices.operator import Operator, OperatorMatrix
from .._matrices.product import Product, Reduced
from .._matrices.sparse import Sparse
from . import functions
from .arguments import Keywords, check_call, check_init, draw_seed, unpack
from .custom_ops import CENTER, INLINE, PRODUCT, RAISE, WARN
from .first_order import decompose_source


def is_dense(A: object) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.strided and not is_dtensor(A)


def is_dtensor(A: object) -> bool:
    return isinstance(A, Tensor) and hasattr(A, "device_mesh")


def run(A: Any, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    """The product (if `flags` ask for it), the factors, and the fields of `Info`."""
    A, rank = to_torch(A), check_count("rank", rank)
    if isinstance(A, Product):
        return _run_product(A, rank, keywords, flags)
    if is_dense(A):
        return run_dense(A, rank, keywords, flags)
    if is_dtensor(A):
        return _run_distributed(A, rank, keywords, flags)
    if flags & PRODUCT:
        raise TypeError(
            "low_rank refuses sparse and operator input, because its result would be dense; "
            "use the factors from isvd"
        )
    return _run_implicit(A, rank, keywords, flags)


def run_dense(A: Tensor, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    packed = check_call(A, rank, keywords)
    U, Vh = check_init(keywords.get("init"), A.shape, working_dtype(A.dtype), A.device)
    seed = draw_seed(keywords)
    if torch.compiler.is_compiling():
        flags -= flags & (RAISE + WARN)
        plain = flags in (0, PRODUCT) and U is None and seed is None
        # Export keeps the op, since its graph would differentiate through the inlined stages.
        flags += INLINE if plain and not torch.compiler.is_exporting() else 0
    return functions.decompose(A, U, Vh, seed, flags, packed)


def _run_product(A: Product, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    check_call(A, rank, keywords)
    check_init(keywords.get("init"), A.shape, working_dtype(A.dtype), A.device)
    reduced = Reduced(A, rank, center=bool(flags & CENTER))
    exact: Keywords = {"tol": min(reduced.tol, keywords.get("tol") or reduced.tol)}
    product, U, S, Vh, *info = run_dense(reduced.small, rank, exact, flags - (flags & CENTER))
    if flags & PRODUCT:
        product, U, Vh = reduced.lift_subspaces(U, S, Vh)
    else:
        U, Vh = reduced.lift(U, S, Vh)
    return product.to(A.dtype), U, S, Vh, *info


def as_source(A: Tensor | Operator, *, strict: bool) -> Source:
    """Sparse or operator input as the stages see it."""
    return OperatorMatrix(A, strict=strict) if isinstance(A, Operator) else Sparse(A)


@torch.compiler.disable(reason="sparse and operator input runs eagerly")
def _run_implicit(A: Any, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    options = unpack(check_call(A, rank, keywords), draw_seed(keywords))
    init = check_init(keywords.get("init"), A.shape, working_dtype(A.dtype), A.device)
    source = as_source(A, strict=bool(flags & RAISE))
    outcome = decompose_source(Centered(source) if flags & CENTER else source, options, init, flags)
    return outcome.S.new_empty(0), *outcome


@torch.compiler.disable(reason="DTensor input runs eagerly")
def _run_distributed(A: Any, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    from .distributed import run_distributed  # Slow to import, and absent from some builds.

    return run_distributed(A, rank, keywords, flags)
