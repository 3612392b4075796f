"""Run by `torchrun` from test_distributed.py: every process makes the same checks."""

import datetime
import math
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, init_device_mesh
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from testkit.contract import CASES, check_factors, check_gradients, check_values
from testkit.matrices import decaying, exact_svd, gradient, product, randn
from torch_isvd import ieigh, isvd, isvd_ex, isvdvals, low_rank
from torch_isvd._op import autograd
from torch_isvd._planning import memory
from torch_isvd.nn import ISVD, LowRankProjection, constrain_rank


def spread(A, mesh, *placements):
    return DTensor.from_local(A, mesh).redistribute(placements=placements)


def whole(factors):
    """PyTorch 2.9 gathers uneven shards into a view."""
    assert all(x.to_local().is_contiguous() for x in factors)
    return [x.full_tensor().contiguous() for x in factors]


def contract(mesh):
    for index, placement in enumerate((Shard(0), Shard(1), Replicate())):

        def decompose(A, rank, placement=placement, **options):
            return whole(isvd(spread(A, mesh, placement), rank, **options))

        for case in CASES:
            check_values(case, decompose, shape=(41, 53))
        for case in list(CASES)[index::3]:
            check_gradients(case, decompose, shape=(13, 17))


def eigenpairs(mesh):
    B, weights = randn(41, 41), randn(41, 41, seed=1)

    def loss(values, V):
        return values.sum() + (V @ V.mT * weights).sum()

    exact = gradient(lambda B: loss(*(x[..., :3] for x in torch.linalg.eigh(B + B.mT))), B)
    for placement in (Shard(0), Shard(1), Replicate()):
        leaf = spread(B + B.mT, mesh, placement).requires_grad_()
        loss(*whole(ieigh(leaf, 3, which="smallest", tol=1e-12))).backward()
        torch.testing.assert_close(2 * leaf.grad.full_tensor(), exact)


def batches_and_meshes(mesh):
    grid = init_device_mesh("cpu", (1, mesh.size()))
    A, weights = decaying(2, 31, 40, dtype=torch.complex128), randn(2, 31, 40)
    exact = gradient(lambda A: (product(*exact_svd(A, 3)) * weights).real.sum(), A)
    places = [(mesh, Shard(dim)) for dim in range(3)] + [(mesh, Replicate())]
    for place in [*places, (grid, Shard(1), Shard(2))]:
        leaf = spread(A, *place).requires_grad_()
        result = low_rank(leaf, 3, tol=1e-12, seed=None, init=isvd(leaf, 3))
        (result.full_tensor() * weights).real.sum().backward()
        assert result.placements == leaf.grad.placements == leaf.placements
        torch.testing.assert_close(leaf.grad.full_tensor(), exact)
    U, S, Vh = isvd(spread(A[0], mesh, Shard(0)).to(torch.complex64), 3, refine=4)
    assert [x.placements[0] for x in (U, S, Vh)] == [Shard(0), Replicate(), Replicate()]
    check_factors(A[0].to(torch.complex64), 3, *whole((U, S, Vh)))


def bad_input(mesh):
    A, last = decaying(3, 30, 40), dist.get_rank() == mesh.size() - 1
    with pytest.raises(ValueError, match=r"on process .*rank must be at most"):
        isvd(spread(A, mesh, Shard(1)), 99 if last else 3)
    with pytest.raises(ValueError, match="rank differs between processes"):
        isvd(spread(A, mesh, Shard(0)), 4 if last else 3)
    A[2, -1, -1] = torch.nan
    for dim in range(3):
        with pytest.raises(ValueError, match=r"A\[2\] is non-finite"):
            isvd(spread(A, mesh, Shard(dim)), 3)
        finite = isvd_ex(spread(A, mesh, Shard(dim)), 3).info.finite
        assert finite.full_tensor().tolist() == [True, True, False]


def nan_in_one_replica(mesh):
    A = decaying(3, 30, 40)
    if dist.get_rank() == mesh.size() - 1:
        A[2, -1, -1] = torch.nan
    grid = init_device_mesh("cpu", (mesh.size(), 1))
    places = [(grid, Replicate(), Shard(dim)) for dim in range(3)] + [(mesh, Replicate())]
    for place in [*places, (init_device_mesh("cpu", (1, mesh.size())), Replicate(), Replicate())]:
        _, S, _, info = isvd_ex(spread(A, *place), 3)
        assert info.finite.full_tensor().tolist() == [True, True, False]
        assert S.full_tensor().isnan().all(-1).tolist() == [False, False, True]
        with pytest.raises(ValueError, match=r"A\[2\] is non-finite"):
            isvd(spread(A, *place), 3)


def refusals(mesh):
    A, last = decaying(1, 30, 40), dist.get_rank() == mesh.size() - 1
    with pytest.raises(MemoryError, match="max_memory"):  # Only the first process has a matrix.
        isvd(spread(A, mesh, Shard(0)), 3, max_memory=10)
    init = [x.to(torch.complex128) if last else x for x in isvd(A, 3)]
    with pytest.raises(ValueError, match="init differs between processes"):
        isvd(spread(A, mesh, Shard(1)), 3, init=init)
    with pytest.raises(ValueError, match="redistribute"):
        isvd(DTensor.from_local(A, mesh, [Partial()]), 3)


def out_of_memory_on_one_process(mesh):
    error = torch.OutOfMemoryError("the device is full") if dist.get_rank() == 0 else None
    failing = mock.patch.object(
        autograd, "differentiable_svd", side_effect=error, wraps=autograd.differentiable_svd
    )
    with failing, pytest.raises(torch.OutOfMemoryError, match="on process 0: the device is full"):
        isvd(spread(decaying(6, 30, 40), mesh, Shard(0)), 3)


def unequal_memory(mesh):
    A = decaying(70, 90)
    total = 700_000 if dist.get_rank() == 0 else 2**40
    with mock.patch.object(memory, "_container_limit", return_value=total):
        for placement in (Shard(0), Replicate()):
            factors = isvd(spread(A, mesh, placement), 5, sketches=12)
            check_factors(A, 5, *whole(factors))


def fsdp_weight_with_an_empty_shard(mesh):
    torch.manual_seed(0)
    layer = nn.Linear(30, 2 * mesh.size() - 2, dtype=torch.float64)
    exact = gradient(lambda A: product(*exact_svd(A, 1)).sin().sum(), layer.weight)
    weight = fully_shard(layer, mesh=mesh).weight
    low_rank(weight, 1, tol=1e-12).full_tensor().sin().sum().backward()
    torch.testing.assert_close(weight.grad.full_tensor(), exact)


def fsdp_over_tensor_parallel(mesh):
    """On a 2 x 2 mesh. Column-wise layers get strided shards, and row-wise ones both dimensions."""
    grid = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    for style, outputs in (
        (ColwiseParallel(), 44),
        (ColwiseParallel(), 42),
        (RowwiseParallel(), 43),
    ):
        if outputs == 42 and torch.__version__ < "2.13":
            continue  # There, uneven strided shards are not blocks, and we refuse them.
        torch.manual_seed(0)
        layer = nn.Linear(50, outputs, dtype=torch.float64)
        dense = layer.weight.detach().clone()
        exact = gradient(lambda A: product(*exact_svd(A, 3)).sin().sum(), dense)
        parallelize_module(layer, grid["tensor"], style)
        weight = fully_shard(layer, mesh=grid["data"]).weight
        factors = whole(isvd(weight, 3, tol=1e-12))
        check_factors(dense, 3, *factors)
        for result in (low_rank(weight, 3, tol=1e-12).full_tensor(), product(*factors)):
            (found,) = torch.autograd.grad(result.sin().sum(), weight)
            assert found.placements == weight.placements
            torch.testing.assert_close(found.full_tensor(), exact)


def traffic(mesh):
    """The formulas of docs/distributed.md."""
    m, n, width, count, steps = 200, 300, 12, 6, 3
    A, options = decaying(m, n, dtype=torch.float32), {"sketches": count, "oversample": 8}
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
        isvdvals(spread(A, mesh, Shard(0)), 4, refine=steps, **options)
    sent = sum(call.args[0].nbytes for call in reduce.call_args_list)
    assert sent == 4 * width * (count * m + steps * (m + n) + n)
    with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
        shared = isvdvals(spread(A, mesh, Replicate()), 4, refine=0, **options).to_local()
    gathered = [call.args[0] for call in gather.call_args_list if call.args[1].ndim == 4]
    ((first, second, *_),) = gathered
    assert first.nbytes == 4 * math.ceil(count / mesh.size()) * width * m
    assert not torch.allclose(first, second)
    assert shared.sum() > isvdvals(A, 4, refine=0, oversample=8, sketches=1).sum()


def data_parallel(mesh):
    def build():
        torch.manual_seed(0)
        layer = constrain_rank(nn.Linear(30, 40, dtype=torch.float64), rank=6, tol=1e-12)
        return nn.Sequential(layer, nn.Tanh(), LowRankProjection(4), ISVD(2))

    alone, shared = build(), nn.parallel.DistributedDataParallel(build())
    for step in range(3):
        x = randn(mesh.size(), 8, 30, seed=step)
        for model, batch in ((alone, x), (shared, x[dist.get_rank()])):
            model(batch).S.mean().backward()
            torch.optim.SGD(model.parameters(), lr=0.1).step()
    torch.testing.assert_close(list(shared.parameters()), list(alone.parameters()))


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=120))
    torch.manual_seed(int(os.environ["RANK"]))
    values = (contract, batches_and_meshes, fsdp_weight_with_an_empty_shard, traffic, data_parallel)
    errors = (bad_input, nan_in_one_replica, refusals, out_of_memory_on_one_process)
    checks = (*values, eigenpairs, *errors, unequal_memory)
    for check in [fsdp_over_tensor_parallel] if dist.get_world_size() == 4 else checks:
        check(init_device_mesh("cpu", (dist.get_world_size(),)))
    dist.barrier()
    dist.destroy_process_group()
