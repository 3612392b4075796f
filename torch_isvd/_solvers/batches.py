"""Dense tensors of any batch shape, taken through the pipeline one chunk at a time."""

import math

import torch
from torch import Tensor

from .._linalg.blocks import flat, slices
from .._linalg.context import Context
from .._matrices.dense import chunk
from .._planning.attempt import Route
from .._planning.memory import chunk_size, device_memory, working_bytes
from .._planning.options import Options, Request
from .._planning.plan import make_plan
from .._planning.problem import dense_problem
from . import pipeline
from .call import WarmStart
from .solution import Solution, blank_solution, joined


def warm_start(U: Tensor | None, Vh: Tensor | None) -> WarmStart | None:
    """The blocks of an earlier result. What was NaN there is made zero, and so drawn afresh."""
    if U is None or Vh is None or U.shape[-1] == 0:
        return None
    Uh, Vh = (flat(block).resolve_conj().nan_to_num(0, 0, 0) for block in (U.mH, Vh))
    return Uh, Vh


def solve_dense(A: Tensor, options: Options, request: Request, init: WarmStart | None) -> Solution:
    """The solution in A's batch shape, in fresh tensors."""
    if A.numel() == 0 or options.rank == 0:
        return _without_triplets(A, options.rank, request)
    matrices = flat(A)
    parts = [
        solve_chunk(pipeline.solve, matrices, part, options, request, init)
        for part in chunks(matrices, options, request)
    ]
    return joined(parts).unflattened(A.shape[:-2])


def chunks(A: Tensor, options: Options, request: Request) -> list[slice]:
    return slices(len(A), _chunk_size(A, options, request))


def solve_chunk(
    solve: pipeline.Solver,
    A: Tensor,
    part: slice,
    options: Options,
    request: Request,
    init: WarmStart | None,
) -> Solution:
    """`solve` on part of a flat batch. The product, if there is one, gets A's dtype."""
    start = None if init is None else (init[0][part], init[1][part])
    context = Context(options.seed, A.device, adaptive=not options.is_fixed)
    solution = solve(chunk(A, part, request.center), options, request, start, context)
    if solution.product is None or solution.product.dtype == A.dtype:
        return solution
    return solution._replace(product=solution.product.to(A.dtype))


def is_factored_whole(A: Tensor, options: Options, request: Request) -> bool:
    """Whether all of A's vectors will be found anyway, so that the derivative can have them."""
    is_open = options.is_automatic and options.max_memory is None
    if A.numel() == 0 or not 0 < options.rank < min(A.shape[-2:]) or not is_open:
        return False
    problem = dense_problem(A)
    if problem.uses_eigh_kernel(problem.rows, options.rank):  # It finds only those wanted.
        return False
    problem = problem._replace(batch=_chunk_size(A, options, request))
    first, *_ = make_plan(problem, options, device_memory(A.device), vectors=True).attempts
    return first.route.is_direct


def _chunk_size(A: Tensor, options: Options, request: Request) -> int:
    if math.prod(A.shape[:-2]) == 1:
        return 1
    problem, limit = dense_problem(A), options.max_memory or device_memory(A.device)
    plan = make_plan(problem._replace(batch=1), options, limit, vectors=request.needs_vectors)
    # The last resort makes smaller groups of its own.
    attempts = [x for x in plan.attempts if x.route is not Route.DOUBLED_SVD]
    working = max(working_bytes(x, problem, options.rank, plan.sketches) for x in attempts)
    is_read_in_place = A.dtype == problem.dtype and A.is_contiguous() and not request.center
    if is_read_in_place and problem.profile.eigh_kernel and attempts[0].route.is_direct:
        problem = problem._replace(columns=problem.rows)  # Only G need stay in the cache.
    return chunk_size(problem, working * (1 if options.is_automatic else plan.sketches), limit)


def _without_triplets(A: Tensor, rank: int, request: Request) -> Solution:
    solution = blank_solution(A.shape, rank, request._replace(info=True), A)
    finite = A.isfinite().flatten(-2).all(-1)
    if solution.product is not None:  # Empty factors cannot carry the NaN.
        solution.product.copy_(torch.where(finite, 0.0, torch.nan)[..., None, None])
    return solution._replace(finite=finite, converged=finite.clone())
