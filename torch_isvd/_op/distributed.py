"""DTensor input. Imported only once a DTensor arrives."""

import dataclasses
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Replicate, Shard

from .._linalg.precision import full_precision, working_dtype
from .._matrices.sharded import Sharded, from_shard
from .._stages.pipeline import Outcome
from . import functions
from .arguments import Keywords, Packed, check_call, check_init, draw_seed, unpack
from .custom_ops import PRODUCT, RAISE, WARN
from .first_order import decompose_source
from .results import require_finite, warn_unconverged


def run_distributed(A: DTensor, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    """`dispatch.run` for a DTensor. Every process returns, or raises the same error."""
    packed, seed = _agree_on_call(A, rank, keywords, flags)
    init: Any = keywords.get("init")
    if isinstance(init, (tuple, list)):
        init = [x.full_tensor() if isinstance(x, DTensor) else x for x in init[:3]]
    start = check_init(init, A.shape, working_dtype(A.dtype), A.device)
    sharded = {p.dim % A.ndim for p in A.placements if isinstance(p, Shard)}
    if sharded and max(sharded) < A.ndim - 2:
        return _run_batch_shards(A, start, seed, flags, packed)
    source = Sharded(A)
    outcome = decompose_source(source, unpack(packed, seed), start, flags)
    with full_precision(A.device):
        product = source.product(*outcome[:3]) if flags & PRODUCT else outcome.S.new_empty(0)
    kept = [[A.ndim - 2], [], [A.ndim - 1], *[[]] * 6]  # U follows A's rows, and Vh its columns.
    return product, *(_distribute(x, A, dims) for x, dims in zip(outcome, kept, strict=True))


def _distribute(whole: Tensor, A: DTensor, matrix_dims: list[int]) -> DTensor:
    """`whole` sharded as A is, along the batch and `matrix_dims`. Nothing is sent."""
    dims = [*range(A.ndim - 2), *matrix_dims]
    placements = [
        p if isinstance(p, Shard) and p.dim % A.ndim in dims else Replicate() for p in A.placements
    ]
    return DTensor.from_local(whole, A.device_mesh).redistribute(placements=placements)


def _run_batch_shards(
    A: DTensor, start: Any, seed: Tensor | None, flags: int, packed: Packed
) -> tuple[Tensor, ...]:
    U, Vh = (None if x is None else _distribute(x.contiguous(), A, []).to_local() for x in start)
    results = functions.decompose(A.to_local(), U, Vh, seed, flags & ~(RAISE + WARN), packed)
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
) -> tuple[Packed, Tensor | None]:
    """Check the call on each process and compare. A drawn seed is the first process's."""
    own: Any
    try:
        if any(type(p) not in (Shard, Replicate) for p in A.placements):
            raise ValueError(
                f"A must be placed by Shard and Replicate, got {A.placements}; redistribute it"
            )
        packed, seed = check_call(A, rank, keywords), draw_seed(keywords)
        init: Any = keywords.get("init")
        parts = init[:3] if isinstance(init, (tuple, list)) else [init]
        call = {
            "A": (tuple(A.shape), str(A.dtype), str(A.placements), A.requires_grad, flags),
            "init": [(type(x).__name__, str(getattr(x, "shape", ""))) for x in parts],
            **{key: repr(x) for key, x in dataclasses.asdict(unpack(packed)).items()},
        }
        own = call, None if seed is None else int(seed)
    except (TypeError, ValueError) as error:
        own = type(error)(f"on process {dist.get_rank()}: {error}")
    everyone = [own]
    for group in A.device_mesh.get_all_groups():
        gathered: list[Any] = [None] * group.size()
        dist.all_gather_object(gathered, everyone, group)
        everyone = [item for part in gathered for item in part]
    for item in everyone:
        if isinstance(item, Exception):
            raise item
    first, drawn = everyone[0]
    for other, _ in everyone:
        for name in first:
            if other[name] != first[name]:
                raise ValueError(
                    f"{name} differs between processes: {first[name]} and {other[name]}"
                )
    return packed, None if drawn is None else torch.tensor(drawn, device="cpu")
