"""Dense tensors of any batch shape, taken through the stages one chunk at a time."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._linalg.context import Context
from .._linalg.precision import working_dtype
from .._matrices.dense import Dense
from .extract import Triplets
from .memory import chunk_size, comfortable_bytes
from .options import Options
from .pipeline import Outcome, decompose
from .plan import Access, make_plan
from .tail import solve_tail


def flat(tensor: Tensor, dims: int = 2) -> Tensor:
    """`tensor` with everything before its last `dims` dimensions merged into one."""
    split = tensor.ndim - dims
    return tensor.reshape(math.prod(tensor.shape[:split]), *tensor.shape[split:])


def trivial_outcome(shape: Sequence[int], rank: int, like: Tensor) -> Outcome:
    """Room for the result. As it stands, it is the result at rank 0 or for an empty batch."""
    *batch, rows, columns = shape
    dtype = working_dtype(like.dtype)
    real = like.new_empty((), dtype=dtype).real.dtype
    return Outcome(
        like.new_empty(*batch, rows, rank, dtype=dtype),
        like.new_empty(*batch, rank, dtype=real),
        like.new_empty(*batch, rank, columns, dtype=dtype),
        like.new_ones(batch, dtype=torch.bool),
        like.new_ones(batch, dtype=torch.bool),
        like.new_zeros(batch, dtype=torch.bool),
        like.new_zeros(batch, dtype=torch.int64),
        like.new_zeros(batch, dtype=torch.int64),
        like.new_empty(*batch, rank, dtype=real),
    )


def warm_start(U: Tensor | None, Vh: Tensor | None) -> tuple[Tensor, Tensor] | None:
    """The blocks of an earlier result. What was NaN there is made zero, and so drawn afresh."""
    if U is None or Vh is None or U.shape[-1] == 0:
        return None
    Uh, Vh = (flat(block).resolve_conj().nan_to_num(0, 0, 0) for block in (U.mH, Vh))
    return Uh, Vh


def decompose_dense(
    A: Tensor, options: Options, init: tuple[Tensor, Tensor] | None, *, center: bool, measure: bool
) -> Outcome:
    """The outcome in A's batch shape, in fresh tensors."""
    outcome = trivial_outcome(A.shape, options.rank, A)
    if A.numel() == 0 or options.rank == 0:
        outcome.finite.copy_(A.isfinite().flatten(-2).all(-1))
        outcome.converged.copy_(outcome.finite)
        return outcome
    sides, dtype = sorted(A.shape[-2:]), outcome.U.dtype
    plan = make_plan(sides[0], sides[1], dtype, options, Access.ENTRIES)
    working = comfortable_bytes(plan, sides[0], sides[1], dtype)
    size = chunk_size(A, plan.route, working, options.max_memory)
    for part, matrix in _chunks(A, size, center):
        context = Context.seeded(options.seed, A.device, adaptive=not options.is_fixed)
        start = None if init is None else (init[0][part], init[1][part])
        found = decompose(matrix, options, start, context, measure=measure)
        for whole, piece in zip(outcome, found, strict=True):
            flat(whole, piece.ndim - 1)[part] = piece
    return outcome


def solve_tail_dense(
    A: Tensor,
    triplets: Triplets,
    b: Tensor,
    c: Tensor,
    *,
    center: bool,
    tol: float | None,
    refine: int | None,
) -> tuple[Tensor, Tensor]:
    """`solve_tail` in A's batch shape, in fresh tensors."""
    x, y = b.new_empty(b.shape), c.new_empty(c.shape)
    if b.numel() == 0:
        return x, y
    Uh, S, Vh, b, c = flat(triplets.Uh), flat(triplets.S, 1), flat(triplets.Vh), flat(b), flat(c)
    size = chunk_size(A, None, 8 * (b[0].nbytes + c[0].nbytes), None)
    for part, matrix in _chunks(A, size, center):
        own = Triplets(Uh[part], S[part], Vh[part])
        flat(x)[part], flat(y)[part] = solve_tail(
            matrix, own, b[part], c[part], tol=tol, refine=refine
        )
    return x, y


def _chunks(A: Tensor, size: int, center: bool) -> Iterator[tuple[slice, Dense]]:
    A = flat(A)
    size = math.ceil(len(A) / math.ceil(len(A) / size))
    for start in range(0, len(A), size):
        chunk = A[start : start + size]
        mean = chunk.mean(1, keepdim=True, dtype=working_dtype(A.dtype)) if center else None
        yield slice(start, start + size), Dense(chunk, mean)
