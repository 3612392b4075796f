"""Dense tensors of any batch shape, taken through the stages one chunk at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.context import Context
from .._matrices.dense import Dense
from .._matrices.means import dense_means
from .._planning.costs import Access, Problem
from .._planning.memory import chunk_size, device_memory, working_bytes
from .._planning.options import Options, Request
from .._planning.plan import make_plan
from .._planning.rank_rule import RankRule
from .._support.precision import working_dtype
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
    A: Tensor,
    options: Options,
    request: Request,
    init: tuple[Tensor, Tensor] | None = None,
    rule: RankRule | None = None,
) -> Outcome:
    """The outcome in A's batch shape, in fresh tensors."""
    if A.numel() == 0 or options.rank == 0:
        return _of_nothing(A, options.rank, request)
    matrices = flat(A)
    size = _chunk_size(matrices, options, request)

    def of_chunk(part: slice, rank: int, rule: RankRule | None) -> Outcome:
        start = None if init is None else (init[0][part], init[1][part])
        context = Context(options.seed, A.device, adaptive=not options.is_fixed)
        matrix = chunk(matrices, part, request.center)
        own = options if rank == options.rank else options._replace(rank=rank)
        found = decompose(matrix, own, request, start, context, rule)
        if size < len(matrices):  # All chunks' fields must match.
            found.converged = found.each(found.converged)
        return conclude(found, request, A.dtype)

    if size >= len(matrices):
        return of_chunk(slice(size), options.rank, rule).unflattened(A.shape[:-2])
    parts = slices(len(matrices), size)
    if rule is None or options.is_fixed:
        outcomes = [of_chunk(part, options.rank, None) for part in parts]
    else:
        outcomes = _at_one_rank(of_chunk, parts, options.rank, rule)
    fields = [None if x[0] is None else torch.cat(x) for x in zip(*outcomes, strict=True)]
    return Outcome(*fields).unflattened(A.shape[:-2])  # type: ignore[arg-type]


def _at_one_rank(
    of_chunk: Callable[[slice, int, RankRule], Outcome],
    parts: list[slice],
    guess: int,
    rule: RankRule,
) -> list[Outcome]:
    """Each chunk starts from the highest rank so far. Those that stopped lower are done again."""
    outcomes: dict[int, Outcome] = {}
    highest = 0
    while behind := [
        i for i in range(len(parts)) if i not in outcomes or outcomes[i].U.shape[2] < highest
    ]:
        for index in behind:
            own = rule.for_matrices(parts[index], highest)
            outcomes[index] = of_chunk(parts[index], highest or guess, own)
            highest = outcomes[index].U.shape[2]
    return list(outcomes.values())


def tail_comes_free(A: Tensor, options: Options, request: Request) -> bool:
    """Whether A will be factored whole, so that the derivative can have the discarded vectors."""
    is_open = options.is_automatic and options.max_memory is None
    if A.numel() == 0 or not 0 < options.rank < min(A.shape[-2:]) or not is_open:
        return False
    problem = dense_problem(A)
    if problem.uses_eigh_kernel(problem.rows, options.rank):  # It finds only those wanted.
        return False
    problem = problem._replace(batch=_chunk_size(A, options, request))
    first, *_ = make_plan(problem, options, device_memory(A.device), vectors=True).attempts
    return first.route.is_direct


def dense_problem(A: Tensor) -> Problem:
    shape = (math.prod(A.shape[:-2]), A.shape[-2], A.shape[-1])
    return describe(shape, working_dtype(A.dtype), A.device, Access.ENTRIES)


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def chunk(A: Tensor, part: slice, center: bool) -> Dense:
    """Part of a flat batch."""
    A = A if not part.start and part.stop >= A.shape[0] else A[part]
    return Dense(A, dense_means(A) if center else ())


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
