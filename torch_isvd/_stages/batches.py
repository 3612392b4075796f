"""Dense tensors of any batch shape, taken through the stages one chunk at a time."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._linalg.context import Context
from .._linalg.precision import working_dtype
from .._matrices.dense import Dense
from .._planning.costs import Access, Problem
from .._planning.memory import chunk_size, device_memory, working_bytes
from .._planning.options import Options, Request
from .._planning.plan import make_plan
from .job import describe
from .outcome import Outcome, blank_outcome, conclude
from .pipeline import decompose


def flat(tensor: Tensor, dims: int = 2) -> Tensor:
    """`tensor` with everything before its last `dims` dimensions merged into one."""
    split = tensor.ndim - dims
    if split == 1:
        return tensor
    if split == 0:
        return tensor[None]
    return tensor.reshape(math.prod(tensor.shape[:split]), *tensor.shape[split:])


def warm_start(U: Tensor | None, Vh: Tensor | None) -> tuple[Tensor, Tensor] | None:
    """The blocks of an earlier result. What was NaN there is made zero, and so drawn afresh."""
    if U is None or Vh is None or U.shape[-1] == 0:
        return None
    Uh, Vh = (flat(block).resolve_conj().nan_to_num(0, 0, 0) for block in (U.mH, Vh))
    return Uh, Vh


def decompose_dense(
    A: Tensor, options: Options, request: Request, init: tuple[Tensor, Tensor] | None = None
) -> Outcome:
    """The outcome in A's batch shape, in fresh tensors."""
    if A.numel() == 0 or options.rank == 0:
        return _of_nothing(A, options.rank, request)
    matrices, outcomes = flat(A), []
    for part, matrix in chunks(matrices, _chunk_size(matrices, options, request), request.center):
        start = None if init is None else (init[0][part], init[1][part])
        found = decompose(
            matrix,
            options,
            request,
            start,
            Context(options.seed, A.device, adaptive=not options.is_fixed),
        )
        if (
            matrix.batch < len(matrices) and found.converged is True
        ):  # All chunks' fields must match.
            found.converged = found.each(True)
        outcomes.append(conclude(found, request, A.dtype))
    if len(outcomes) > 1:
        fields = zip(*outcomes, strict=True)
        outcomes = [Outcome(*(None if x[0] is None else torch.cat(x) for x in fields))]  # type: ignore[arg-type]
    return outcomes[0].unflattened(A.shape[:-2])


def tail_comes_free(A: Tensor, options: Options, request: Request) -> bool:
    """Whether A will be factored whole, so that the derivative can have the discarded vectors."""
    if A.numel() == 0 or not 0 < options.rank < min(A.shape[-2:]) or not options.is_automatic:
        return False
    problem = dense_problem(A)
    if problem.uses_eigh_kernel(problem.rows, options.rank):  # It finds only those wanted.
        return False
    problem = problem._replace(batch=_chunk_size(A, options, request))
    limit = options.max_memory or device_memory(A.device)
    first, *_ = make_plan(problem, options, limit, vectors=True).attempts
    return first.route.is_direct and options.max_memory is None


def dense_problem(A: Tensor) -> Problem:
    shape = (math.prod(A.shape[:-2]), A.shape[-2], A.shape[-1])
    return describe(shape, working_dtype(A.dtype), A.device, Access.ENTRIES)


def chunks(A: Tensor, size: int, center: bool) -> Iterator[tuple[slice, Dense]]:
    """A flat batch, `size` matrices at a time."""
    for start in range(0, A.shape[0], size):
        chunk = A if size >= A.shape[0] else A[start : start + size]
        mean = chunk.mean(1, keepdim=True, dtype=working_dtype(A.dtype)) if center else None
        yield slice(start, start + size), Dense(chunk, mean)


def _chunk_size(A: Tensor, options: Options, request: Request) -> int:
    if math.prod(A.shape[:-2]) == 1:
        return 1
    problem, limit = dense_problem(A), options.max_memory or device_memory(A.device)
    plan = make_plan(problem._replace(batch=1), options, limit, vectors=request.needs_vectors)
    working = max(working_bytes(x, problem, options.rank, plan.sketches) for x in plan.attempts)
    is_read_in_place = A.dtype == problem.dtype and A.is_contiguous() and not request.center
    if is_read_in_place and problem.profile.eigh_kernel and plan.attempts[0].route.is_direct:
        problem = problem._replace(columns=problem.rows)  # Only G need stay in the cache.
    return chunk_size(problem, working * (1 if options.is_automatic else plan.sketches), limit)


def _of_nothing(A: Tensor, rank: int, request: Request) -> Outcome:
    outcome = blank_outcome(A.shape, rank, request._replace(info=True), A)
    finite = A.isfinite().flatten(-2).all(-1)
    if outcome.product is not None:  # Empty factors cannot carry the NaN.
        outcome.product.copy_(torch.where(finite, 0.0, torch.nan)[..., None, None])
    return outcome._replace(finite=finite, converged=finite.clone())
