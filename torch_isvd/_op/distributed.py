"""DTensor input. Imported only once a DTensor arrives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from .._linalg.precision import full_precision, working_dtype
from .._matrices.placement import from_shard, local_slices, placed_along, sharded_dims
from .._matrices.sharded import Sharded, in_every_replica
from .._stages.memory import device_memory
from .._stages.pipeline import Outcome
from . import functions
from .arguments import Keywords, Packed, check_call, check_init, draw_seed, factors_of, pack, unpack
from .custom_ops import PRODUCT, RAISE, WARN
from .first_order import decompose_source
from .results import require_finite, warn_unconverged


def run_distributed(A: DTensor, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    """`dispatch.run` for a DTensor. Every process returns, or raises the same error."""
    packed, seed, memory = _agree_on_call(A, rank, keywords, flags)
    init: Any = keywords.get("init")
    if init is not None:
        init = [x.full_tensor() if isinstance(x, DTensor) else x for x in factors_of("init", init)]
    start = check_init(init, A.shape, working_dtype(A.dtype), A.device)
    sharded = {dim for dim in sharded_dims(A) if dim is not None}
    if sharded and max(sharded) < A.ndim - 2:
        return _run_batch_shards(A, start, seed, flags, packed)
    source = Sharded(A)
    options = unpack(packed, seed)
    options = dataclasses.replace(options, max_memory=options.max_memory or memory)
    outcome = decompose_source(source, options, start, flags)
    with full_precision(A.device):
        product = source.product(*outcome[:3]) if flags & PRODUCT else outcome.S.new_empty(0)
    kept = [[A.ndim - 2], [], [A.ndim - 1], *[[]] * 6]  # U follows A's rows, and Vh its columns.
    return product, *(_distribute(x, A, dims) for x, dims in zip(outcome, kept, strict=True))


def _distribute(whole: Tensor, A: DTensor, matrix_dims: list[int]) -> DTensor:
    """`whole` sharded as A is, along the batch and `matrix_dims`. Nothing is sent."""
    dims = [*range(A.ndim - 2), *matrix_dims]
    return DTensor.from_local(whole, A.device_mesh).redistribute(placements=placed_along(A, dims))


def _run_batch_shards(
    A: DTensor, start: Any, seed: Tensor | None, flags: int, packed: Packed
) -> tuple[Tensor, ...]:
    U, Vh = (None if x is None else _distribute(x.contiguous(), A, []).to_local() for x in start)
    local = A.to_local()
    if any(p.is_replicate() for p in A.placements):
        finite = in_every_replica(local.isfinite().flatten(-2).all(-1), A)
        if not finite.all():
            local = local * torch.where(finite, 1.0, torch.nan)[..., None, None].to(A.dtype)
    results: list[Tensor] = []
    quiet = flags & ~(RAISE + WARN)
    # A process whose shard is empty would not notice that the others have too little memory.
    _on_everyone(A, lambda: results.extend(functions.decompose(local, U, Vh, seed, quiet, packed)))
    batch = A.shape[:-2]
    product, *fields = (from_shard(x, A, (*batch, *x.shape[len(batch) :])) for x in results)
    if flags & (RAISE + WARN):
        S = results[2]
        whole = Outcome(S, S, S, *(x.full_tensor() for x in fields[3:]))
        if flags & RAISE:
            require_finite(whole.finite)
        warn_unconverged(whole, unpack(packed))
    return product, *fields


def _agree_on_call(
    A: DTensor, rank: int, keywords: Keywords, flags: int
) -> tuple[Packed, Tensor | None, int | None]:
    """Check the call on each process and compare.

    Returns the options, the first process's drawn seed, and the least memory if devices differ.
    """

    def describe() -> tuple[dict[str, object], int | None, int]:
        local_slices(A)
        options, seed = unpack(check_call(A, rank, keywords)), draw_seed(keywords)
        init = keywords.get("init")
        parts = () if init is None else factors_of("init", init)
        call: dict[str, object] = {
            "A": (*_outline(A), A.requires_grad, flags),
            "init": [_outline(part) for part in parts],
            **{key: repr(x) for key, x in dataclasses.asdict(options).items()},
        }
        return call, None if seed is None else int(seed), device_memory(A.device)

    calls, seeds, memories = zip(*_on_everyone(A, describe), strict=True)
    for other in calls:
        for name, first in calls[0].items():
            if other[name] != first:
                raise ValueError(f"{name} differs between processes: {first} and {other[name]}")
    seed = None if seeds[0] is None else torch.tensor(seeds[0], device="cpu")
    return pack(rank, keywords), seed, min(memories) if len(set(memories)) > 1 else None


def _outline(value: object) -> tuple[str, ...]:
    names = ("shape", "dtype", "placements")
    return type(value).__name__, *(str(getattr(value, n)) for n in names if hasattr(value, n))


def _on_everyone(A: DTensor, work: Callable[[], Any]) -> list[Any]:
    """What `work` returns on each process of A's mesh. If it refuses on one, it does on all."""
    try:
        everyone = [work()]
    except (TypeError, ValueError, MemoryError) as error:
        everyone = [type(error)(f"on process {dist.get_rank()}: {error}")]
    for group in A.device_mesh.get_all_groups():
        gathered: list[Any] = [None] * group.size()
        dist.all_gather_object(gathered, everyone, group)
        everyone = [item for part in gathered for item in part]
    for item in everyone:
        if isinstance(item, Exception):
            raise item
    return everyone
