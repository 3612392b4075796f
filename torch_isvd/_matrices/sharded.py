"""A DTensor: each process multiplies by its own shard, and the blocks are summed."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from .._support.precision import working_dtype
from .base import ImplicitMatrix, gradient_factors
from .dense import Dense
from .placement import from_shard, local_slices, sharded_dims


class Sharded(ImplicitMatrix):
    """Blocks are whole on every process. With no dimension sharded, the sketches are shared out."""

    def __init__(self, tensor: DTensor) -> None:
        self.batch_shape = tuple(tensor.shape[:-2])
        shape = (math.prod(self.batch_shape), tensor.shape[-2], tensor.shape[-1])
        super().__init__(shape, working_dtype(tensor.dtype), tensor.device)
        self._tensor, mesh = tensor, tensor.device_mesh
        self._groups = mesh.get_all_groups()
        self._shard_groups = [
            mesh.get_group(i) for i, dim in enumerate(sharded_dims(tensor)) if dim is not None
        ]
        *self._batch, self._rows, self._columns = local_slices(tensor)
        local = tensor.to_local().detach()
        self._local_batch = local.shape[:-2]
        self._local = Dense(local.reshape(-1, *local.shape[-2:])) if local.numel() else None
        self._is_first_product = True

    def left(self, block: Tensor) -> Tensor:
        return self._product("left", block, self._rows, self._columns, self.columns)

    def right(self, block: Tensor) -> Tensor:
        return self._product("right", block, self._columns, self._rows, self.rows)

    def agree(self, number: Tensor | int) -> int:
        number = torch.tensor(int(number), device=self.device)
        for group in self._groups:
            dist.all_reduce(number, dist.ReduceOp.MAX, group)
        return int(number)

    @property
    def replicas(self) -> tuple[int, int]:
        return (0, 1) if self._shard_groups else (self._groups[0].rank(), self._groups[0].size())

    def gather_sketches(self, sketches: Tensor) -> Tensor:
        if self.replicas[1] == 1:
            return sketches
        sketches = sketches.resolve_conj().contiguous()
        parts = [torch.empty_like(sketches) for _ in range(self.replicas[1])]
        dist.all_gather(parts, sketches, self._groups[0])
        return torch.cat(parts, dim=1)

    def leaves(self, U: Tensor, V: Tensor) -> tuple[Tensor, ...]:
        return (self._tensor,)

    def gradients(
        self, U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
    ) -> tuple[Tensor, ...]:
        factors = gradient_factors(U, V, left, right)
        return (self._outer(*(x.view(*self.batch_shape, *x.shape[1:]) for x in factors)),)

    def product(self, U: Tensor, core: Tensor, Vh: Tensor) -> Tensor:
        """`U core Vh`, sharded like A, from whole factors. Differentiable."""
        return self._outer(_SumGradient.apply(U @ core, self), _SumGradient.apply(Vh.mH, self))

    def summed(self, tensor: Tensor) -> Tensor:
        """In place, over the processes that hold different shards."""
        for group in self._shard_groups:
            dist.all_reduce(tensor, group=group)
        return tensor

    def _outer(self, first: Tensor, second: Tensor) -> Tensor:
        A = self._tensor
        local = first[(*self._batch, self._rows)] @ second[(*self._batch, self._columns)].mH
        return from_shard(local.to(A.dtype), A, A.shape)

    def _product(self, side: str, block: Tensor, given: slice, made: slice, length: int) -> Tensor:
        width = block.shape[1]
        result = block.new_zeros(*self.batch_shape, width, length)
        if self._local is not None:
            block = block.expand(self.batch, -1, -1).reshape(*self.batch_shape, width, -1)
            own = block[(*self._batch, slice(None), given)].reshape(self._local.batch, width, -1)
            local = getattr(self._local, side)(own)
            result[(*self._batch, slice(None), made)] = local.reshape(*self._local_batch, width, -1)
        result = self.summed(result).view(self.batch, width, length)
        if self._is_first_product:  # Its block has random rows, so it shows any NaN or inf.
            self._is_first_product = False
            finite = in_every_replica(result.isfinite().flatten(1).all(1), self._tensor)
            result.masked_fill_(~finite[:, None, None], torch.nan)
        return result


def in_every_replica(condition: Tensor, A: DTensor) -> Tensor:
    """Where `condition` holds on all the processes that have a copy of this shard of A."""
    holds = condition.to(torch.int32)
    for index, placement in enumerate(A.placements):
        if placement.is_replicate() and holds.numel():
            dist.all_reduce(holds, dist.ReduceOp.MIN, A.device_mesh.get_group(index))
    return holds.bool()


class _SumGradient(torch.autograd.Function):
    """The identity on a whole factor of which each process goes on to use a part."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor, A: Sharded) -> Tensor:
        ctx.A = A
        return factor.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        return ctx.A.summed(cotangents[0].clone(memory_format=torch.contiguous_format)), None
