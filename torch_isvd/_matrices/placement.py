"""Where a DTensor's shards lie."""

from collections.abc import Collection

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Placement, Replicate, distribute_tensor


def sharded_dims(A: DTensor) -> list[int | None]:
    """For each mesh dimension, the dimension of A that it splits.

    `is_shard` would miss the strided shards that FSDP2 makes of tensor-parallel weights.
    """
    return [None if p.is_replicate() else p.dim % A.ndim for p in A.placements]  # type: ignore[attr-defined]


def placed_along(A: DTensor, dims: Collection[int]) -> list[Placement]:
    """A's placements, less those that split any other dimension than `dims`."""
    pairs = zip(A.placements, sharded_dims(A), strict=True)
    return [placement if dim in dims else Replicate() for placement, dim in pairs]


def local_slices(A: DTensor) -> list[slice]:
    """This process's part of each dimension, found by sharding the indices. Nothing is sent."""
    refusal = f"A must be replicated or sharded in blocks, got {A.placements}; redistribute it"
    if any(placement.is_partial() for placement in A.placements):
        raise ValueError(refusal)
    slices = []
    for dim, size in enumerate(A.shape):
        shape = [size if other == dim else 1 for other in range(A.ndim)]
        every = torch.arange(size, device=A.device).view(shape)
        own = distribute_tensor(every, A.device_mesh, placed_along(A, [dim]), src_data_rank=None)
        index = own.to_local().flatten()
        if (index.diff() != 1).any():
            raise ValueError(refusal)
        start = int(index[0]) if len(index) else 0
        slices.append(slice(start, start + len(index)))
    return slices


def from_shard(local: Tensor, like: DTensor, shape: tuple[int, ...]) -> DTensor:
    """A contiguous DTensor of `shape`, placed like `like`. Shards may be uneven."""
    whole = torch.empty(shape, device="meta")
    mesh, placements = like.device_mesh, like.placements
    return DTensor.from_local(local, mesh, placements, shape=whole.shape, stride=whole.stride())
