"""Every kind of input is checked here, and sent down its path."""

from typing import Any

import torch
from torch import Tensor

from .._matrices.base import ImplicitMatrix
from .._matrices.centered import Centered
from .._matrices.foreign import to_torch
from .._matrices.operator import Operator, OperatorMatrix
from .._matrices.product import Product, Reduced
from .._matrices.sparse import Sparse
from .._planning.options import Request
from .._solvers.solution import Solution
from .._support.checks import check_count
from .._support.torch_private import never_compiled
from . import autograd
from .arguments import OPTION_NAMES, Keywords, check_call, check_init, draw_seed, with_drawn_seed
from .implicit import decompose_implicit
from .schemas import ExtraInputs, flattened


def is_dense(A: object) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.strided and not is_dtensor(A)


def is_dtensor(A: object) -> bool:
    return isinstance(A, Tensor) and hasattr(A, "device_mesh")


def decompose(
    A: Any,
    rank: int,
    keywords: Keywords,
    request: Request,
    is_stale: Tensor | None = None,
) -> Solution:
    """Decompose any kind of input. `is_stale` is that of `ExtraInputs`, for a dense tensor."""
    if torch.compiler.is_dynamo_compiling() and is_stale is None and _is_usual(A, rank, keywords):
        # Whatever Dynamo traces, it tests again in each call. So this skips the argument checks.
        from . import compiling  # Dynamo runs this import when it reaches it.

        return Solution(*compiling.default_svd(A, rank, *request))
    A, rank = to_torch(A), check_count("rank", rank)
    if isinstance(A, Product):
        return _of_product(A, rank, keywords, request)
    if isinstance(A, Tensor) and is_dense(A):
        return _of_dense(A, rank, keywords, request, is_stale)
    if request.core and not is_dtensor(A):
        raise TypeError(
            "low_rank refuses sparse and operator input, because its result would be dense; "
            "use the factors from isvd"
        )
    return _of_other_input(A, rank, keywords, request)


def _is_usual(A: Any, rank: Any, keywords: Keywords) -> bool:
    """Whether this is a valid call on a plain floating-point tensor, with default options."""
    for name, value in keywords.items():
        if name in ("power_iters", "seed"):
            is_default = isinstance(value, int) and not isinstance(value, bool) and value == 0
        elif name == "sampling":
            is_default = isinstance(value, str) and value == "gaussian"
        else:
            is_default = value is None and name in OPTION_NAMES
        if not is_default:
            return False
    if type(A) is not Tensor or A.layout != torch.strided:
        return False
    is_suited = A.is_floating_point() and A.element_size() > 1 and A.ndim >= 2
    return is_suited and type(rank) is int and 0 < rank <= A.shape[-2] and rank <= A.shape[-1]


def as_implicit(A: Tensor | Operator, *, strict: bool) -> ImplicitMatrix:
    """Sparse or operator input as the solvers see it."""
    return OperatorMatrix(A, strict=strict) if isinstance(A, Operator) else Sparse(A)


def _of_dense(
    A: Tensor,
    rank: int,
    keywords: Keywords,
    request: Request,
    is_stale: Tensor | None = None,
) -> Solution:
    options = check_call(A, rank, keywords)
    U, Vh = check_init(keywords.get("init"), A)
    extra = ExtraInputs(U, Vh, draw_seed(keywords), is_stale)
    if not torch.compiler.is_compiling():
        return autograd.differentiable_svd(A, extra, options, request)
    from . import compiling

    return Solution(*compiling.differentiable_svd(*flattened(A, extra, options, request)))


def _of_product(A: Product, rank: int, keywords: Keywords, request: Request) -> Solution:
    check_call(A, rank, keywords)
    check_init(keywords.get("init"), A)
    reduced = Reduced(A, rank, center=request.center)
    exact: Keywords = {"tol": min(reduced.tol, keywords.get("tol") or reduced.tol)}
    small = _of_dense(
        reduced.small, rank, exact, request._replace(center=False, product=False, rule=None)
    )
    lift = reduced.lift_subspaces if request.core else reduced.lift
    U, Vh = lift(small.U, small.S, small.Vh)
    product = reduced.product(U, small.S, Vh).to(A.dtype) if request.product else None
    return small._replace(U=U, Vh=Vh, product=product)


@never_compiled
def _of_other_input(A: Any, rank: int, keywords: Keywords, request: Request) -> Solution:
    if is_dtensor(A):
        from .distributed import (
            decompose_distributed,
        )  # Slow to import, and absent from some builds.

        return decompose_distributed(A, rank, keywords, request)
    options = with_drawn_seed(check_call(A, rank, keywords), draw_seed(keywords))
    init, source = check_init(keywords.get("init"), A), as_implicit(A, strict=request.raises)
    wants_gradient = isinstance(A, Tensor) and A.requires_grad and torch.is_grad_enabled()
    request = request._replace(derivative=wants_gradient)
    source = Centered(source) if request.center else source
    return decompose_implicit(source, options, request, init)
