"""The direct solve, and the whole gradient of `low_rank`, by kernels for small real matrices."""

import functools

import torch
from torch import Tensor

from .._kernels import calls, library, small_calls
from .._kernels.programs import Layout, Program
from .._linalg.blocks import flat
from .._linalg.tolerances import tie_share, zero_share
from .._matrices.triplets import Triplets
from .check import RESIDUAL_ROUNDING, RESIDUAL_SHARE
from .system import GROWTH

_MOST_ENTRIES = 2**15  # Up to here, a matrix's whole solve stays in one core's cache.


def is_small(A: Tensor) -> bool:
    return A.shape[-2] * A.shape[-1] <= _MOST_ENTRIES


def solve_by_kernel(
    A: Tensor, triplets: Triplets, b: Tensor, c: Tensor
) -> tuple[Tensor, Tensor] | None:
    """As `solve_tail`. `None` if no kernel takes these, or if any matrix fails the check."""
    if not (is_small(A) and library.takes(A, *triplets, b, c)):
        return None
    if A.shape[1] <= A.shape[2]:
        x, y, passed = small_calls.solve_discarded(A, triplets, b, c, _scalars(A))
    else:
        y, x, passed = small_calls.solve_discarded(A.mT, triplets.adjoint(), c, b, _scalars(A))
    return (x, y) if passed else None


def low_rank_gradient(
    A: Tensor, U: Tensor, core: Tensor, Vh: Tensor, cotangent: Tensor
) -> Tensor | None:
    """A's gradient for that of `U core Vh`, in any batch shape. `None` as for `solve_by_kernel`."""
    machine = library.machine_for(A)
    if machine is None or A.is_complex() or not is_small(A) or not U.numel():
        return None
    if type(cotangent) is not Tensor or cotangent.dtype != A.dtype or cotangent.is_neg():
        return None
    program = _gradient_program(A.shape, U.shape[-1], A.dtype, machine)
    inputs = [x.contiguous() for x in (A, U, core, Vh, cotangent)]
    (gradient,), passed = program(*inputs)
    return gradient if passed else None


@functools.lru_cache(maxsize=256)
def _gradient_program(
    shape: tuple[int, ...], rank: int, dtype: torch.dtype, machine: library.Machine
) -> Program:
    *batch, rows, columns = shape
    sizes = (rows, columns), (rows, rank), (rank, rank), (rank, columns), (rows, columns)
    layouts = [Layout.of(torch.empty(*batch, *x, dtype=dtype, device="meta")) for x in sizes]
    return Program(_gradient_steps, layouts, batch)


def _gradient_steps(*inputs: Tensor) -> list[Tensor]:
    """`Point.pull_subspaces` and `Point.gradient` of `rules.py`, for the product alone."""
    A, U, core, Vh, cotangent = map(flat, inputs)
    triplets, scalars = Triplets(U.mT, core.diagonal(dim1=1, dim2=2), Vh), _scalars(A)
    b, c = _multiply(Vh, cotangent.mT), _multiply(U.mT, cotangent)
    solve = functools.partial(small_calls.solve_discarded, scalars=scalars, of_product=True)
    if A.shape[1] <= A.shape[2]:
        left, right, _ = solve(A, triplets, b, c)
    else:
        right, left, _ = solve(A.mT, triplets.adjoint(), c, b)
    return [_multiply(left.mT, right)]


def _multiply(first: Tensor, second: Tensor) -> Tensor:
    product = calls.multiply(first, second)
    small_calls.check_product(product, first, None, second)
    return product


def _scalars(A: Tensor) -> tuple[float, ...]:
    rounding = RESIDUAL_ROUNDING * torch.finfo(A.dtype).eps
    return GROWTH, zero_share(A), tie_share(A.dtype), RESIDUAL_SHARE, rounding
