"""What a GPU needs from the stages beneath the custom ops, checked without one."""

from collections import Counter

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_isvd import isvd, low_rank
from torch_isvd._linalg import small
from torch_isvd._linalg.context import Context
from torch_isvd._matrices.dense import Dense
from torch_isvd._stages.batches import decompose_dense, solve_tail_dense
from torch_isvd._stages.extract import Triplets
from torch_isvd._stages.options import Options
from torch_isvd._stages.pipeline import decompose
from torch_isvd._stages.tail import solve_tail

from .contract import CASES, check_gradients, check_values
from .matrices import decaying, exact_svd, gradient, product, randn, relative_error

SHAPES = [(40, 50), (160, 140)]  # One for each route that fixed work can take.

# A CPU-only build cannot index a fake CUDA tensor; there, fake meta tensors are the other device.
FAKE_DEVICE = "cuda" if torch.backends.cuda.is_built() else "meta"


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.counts[op.overloadpacket.__name__] += 1
        return op(*args, **(kwargs or {}))


def record(A, **options):
    with Recorder() as recorder:
        settings = Options(4, refine=2, **options)
        U, S, Vh, *_ = decompose_dense(A, settings, None, center=False, measure=True)
        solve_tail_dense(A, Triplets(U.mH, S, Vh), U.mH, Vh, center=False, tol=None, refine=2)
    return recorder.counts


@pytest.mark.parametrize("shape", SHAPES)
def test_fixed_work_reads_nothing_back_and_avoids_unbatched_factorizations(shape):
    counts = record(decaying(3, *shape, dtype=torch.float32))
    assert counts["bmm"] > 0
    assert not {"_local_scalar_dense", "nonzero", "is_nonzero", "linalg_qr"} & set(counts)


@pytest.mark.parametrize("shape", SHAPES)
def test_op_count_does_not_grow_with_the_batch_or_the_sketches(shape):
    few, many = (randn(batch, *shape, dtype=torch.float32) for batch in (2, 32))
    assert record(many, sketches=3) == record(few, sketches=3)
    assert record(few, sketches=24).total() <= record(few, sketches=3).total()


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", SHAPES)
def test_stages_run_on_fake_cuda_tensors(shape, dtype, warm):
    # Fake tensors raise on any read of a value, and on any mixing of devices.
    with FakeTensorMode():
        A = Dense(torch.empty(3, *shape, device=FAKE_DEVICE, dtype=dtype))
        init = [torch.empty(3, 4, size, device=FAKE_DEVICE, dtype=A.dtype) for size in shape]
        options, context = Options(4, refine=2, power_iters=1), Context(None, adaptive=False)
        outcome = decompose(A, options, init if warm else None, context, measure=True)
        triplets = Triplets(outcome.U.mH, outcome.S, outcome.Vh)
        tail = solve_tail(A, triplets, *init, tol=None, refine=2)
    assert {tensor.device.type for tensor in (*outcome, *tail)} == {FAKE_DEVICE}


@pytest.mark.parametrize("options", [{}, {"refine": 0}, {"tol": 1e-5}, {"sampling": "columns"}])
def test_adaptive_work_ignores_the_default_device(options):
    A = decaying(2, 60, 70, dtype=torch.float32)

    def loss(A):
        return low_rank(A, 4, **options).sin().sum()

    with torch.device("meta"):
        found = gradient(loss, A)
    assert torch.equal(found, gradient(loss, A))


def test_eigh_is_split_below_the_gpu_batch_limit():
    squares = randn(40_000, 2, 2)
    with Recorder() as recorder:
        values, _ = small.eigh(squares + squares.mT)
    assert recorder.counts["_linalg_eigh"] == 3
    torch.testing.assert_close(values, torch.linalg.eigvalsh(squares + squares.mT).flip(-1))


@pytest.mark.parametrize("case", CASES)
def test_devices_without_float64(case, monkeypatch):
    monkeypatch.setattr(small, "doubled_dtype", lambda dtype, device: None)
    check_values(case, isvd, power_iters=1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
class TestOnCuda:
    @pytest.mark.parametrize("case", CASES)
    def test_contract(self, case):
        def on_device(A, rank, **options):
            return [factor.cpu() for factor in isvd(A.cuda(), rank, **options)]

        check_values(case, on_device)
        check_gradients(case, on_device)

    def test_tf32(self, monkeypatch):
        monkeypatch.setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
        A = decaying(4, 300, 400, dtype=torch.float32).cuda()
        assert relative_error(low_rank(A, 8, tol=1e-6), product(*exact_svd(A, 8))) < 1e-4
