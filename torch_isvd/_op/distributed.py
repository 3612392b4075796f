"""DTensor input. Imported only once a DTensor arrives."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from .._matrices.foreign import factors_from
from .._matrices.placement import from_shard, local_slices, placed_along, sharded_dims
from .._matrices.sharded import Sharded, in_every_replica
from .._planning.memory import device_memory
from .._planning.options import Options, Request
from .._solvers.solution import Solution
from .._support.precision import full_precision
from . import autograd
from .arguments import Keywords, check_call, check_init, draw_seed, with_drawn_seed
from .implicit import decompose_implicit
from .reporting import report
from .schemas import ExtraInputs

# What one process may raise alone. The others would wait for it, so they are told.
_REFUSALS = (TypeError, ValueError, MemoryError, torch.OutOfMemoryError)


def decompose_distributed(A: DTensor, rank: int, keywords: Keywords, request: Request) -> Solution:
    """`dispatch.decompose` for a DTensor. Every process returns, or raises the same error."""
    request = request._replace(derivative=A.requires_grad and torch.is_grad_enabled())
    options, memory = agree_on_call(A, rank, keywords, request)
    init: Any = keywords.get("init")
    if init is not None:
        init = [
            x.full_tensor() if isinstance(x, DTensor) else x for x in factors_from("init", init)
        ]
    start = check_init(init, A)
    sharded = {dim for dim in sharded_dims(A) if dim is not None}
    if sharded and max(sharded) < A.ndim - 2:
        return _run_batch_shards(A, start, options, request)
    source = Sharded(A)
    options = options._replace(max_memory=options.max_memory or memory)
    whole = decompose_implicit(source, options, request, start)
    with full_precision(A.device):
        product = source.product(whole.U, whole.S, whole.Vh) if request.product else None
    # U follows A's rows, and Vh its columns.
    U, Vh = distribute(whole.U, A, [A.ndim - 2]), distribute(whole.Vh, A, [A.ndim - 1])
    rest = _without_extras(whole, request).map(lambda field: distribute(field, A, []))
    return rest._replace(U=U, Vh=Vh, product=product)


def _without_extras(solution: Solution, request: Request) -> Solution:
    """Only what every process has, whatever happened to its own matrices."""
    if request.info:
        return solution._replace(tail_values=None, tail_vectors=None)
    return Solution(solution.U, solution.S, solution.Vh, solution.product)


def distribute(whole: Tensor, A: DTensor, matrix_dims: list[int]) -> DTensor:
    """`whole` sharded as A is, along the batch and `matrix_dims`. Nothing is sent."""
    dims = [*range(A.ndim - 2), *matrix_dims]
    return DTensor.from_local(whole, A.device_mesh).redistribute(placements=placed_along(A, dims))


def _run_batch_shards(A: DTensor, start: Any, options: Options, request: Request) -> Solution:
    U, Vh = (None if x is None else distribute(x.contiguous(), A, []).to_local() for x in start)
    local = A.to_local()
    if any(p.is_replicate() for p in A.placements):
        finite = in_every_replica(local.isfinite().flatten(-2).all(-1), A)
        if not finite.all():
            local = local * torch.where(finite, 1.0, torch.nan)[..., None, None].to(A.dtype)
    solutions: list[Solution] = []
    quiet = request._replace(raises=False, warns=False, info=True)
    # A process whose shard is empty would not notice that the others have too little memory.
    _on_everyone(
        A,
        lambda: solutions.append(
            autograd.differentiable_svd(local, ExtraInputs(U, Vh), options, quiet)
        ),
    )
    batch = A.shape[:-2]
    solution = _without_extras(solutions[0], quiet)
    solution = solution.map(lambda x: from_shard(x, A, (*batch, *x.shape[len(batch) :])))
    if request.raises or request.warns:
        names = ("finite", "converged", "refinement_steps", "residuals")
        whole = {name: getattr(solution, name).full_tensor() for name in names}
        report(solution._replace(**whole), options, request)
    return solution


def agree_on_call(
    A: DTensor, rank: int, keywords: Keywords, request: Request
) -> tuple[Options, int | None]:
    """Check the call on each process and compare.

    Returns the options with the first process's drawn seed, and the least memory if devices differ.
    """

    def describe() -> tuple[dict[str, object], Options, int]:
        local_slices(A)
        options, seed = check_call(A, rank, keywords), draw_seed(keywords)
        init = keywords.get("init")
        parts = () if init is None else factors_from("init", init)
        call: dict[str, object] = {
            "A": (*_outline(A), request),
            "init": [_outline(part) for part in parts],
            **options._asdict(),
        }
        return call, with_drawn_seed(options, seed), device_memory(A.device)

    calls, options, memories = zip(*_on_everyone(A, describe), strict=True)
    for other in calls:
        for name, first in calls[0].items():
            if other[name] != first:
                raise ValueError(f"{name} differs between processes: {first} and {other[name]}")
    return options[0], min(memories) if len(set(memories)) > 1 else None


def _outline(value: object) -> tuple[str, ...]:
    names = ("shape", "dtype", "placements")
    return type(value).__name__, *(str(getattr(value, n)) for n in names if hasattr(value, n))


def _on_everyone(A: DTensor, work: Callable[[], Any]) -> list[Any]:
    """What `work` returns on each process of A's mesh. If it refuses on one, it does on all."""
    try:
        everyone = [work()]
    except _REFUSALS as error:
        everyone = [type(error)(f"on process {dist.get_rank()}: {error}")]
    for group in A.device_mesh.get_all_groups():
        gathered: list[Any] = [None] * group.size()
        dist.all_gather_object(gathered, everyone, group)
        everyone = [item for part in gathered for item in part]
    for item in everyone:
        if isinstance(item, Exception):
            raise item
    return everyone
