"""What a GPU needs from the stages beneath the custom ops, checked without one."""

from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from testkit.contract import CASES, check_factors, check_gradients, check_values
from testkit.matrices import decaying, exact_svd, gradient, product, randn, relative_error
from testkit.recorder import READS, counts, recorded
from testkit.routes import backend, route
from torch_isvd import isvd, low_rank
from torch_isvd._derivative.system import SolveOptions, Tail
from torch_isvd._derivative.tail import solve_tail
from torch_isvd._linalg import small
from torch_isvd._linalg.context import Context
from torch_isvd._matrices.dense import Dense
from torch_isvd._planning import memory
from torch_isvd._planning.options import Options, Request
from torch_isvd._solvers.pipeline import solve
from torch_isvd._support import devices
from torch_isvd._support.precision import doubled_dtype

SHAPES = [(40, 50), (160, 140)]  # One for each route that fixed work can take.

# Without a GPU, only a recent CUDA build can index a fake CUDA tensor. Else meta stands in for it.
FAKE_DEVICE = "cuda" if torch.backends.cuda.is_built() and torch.__version__ >= "2.13" else "meta"


def fixed_work(A, init=None, **options):
    """The stages of a forward and a backward."""
    A, request = Dense(A), Request(info=True)
    found = solve(A, Options(4, refine=2, **options), request, init, Context(None, A.device))
    Uh, _, Vh = found.triplets
    solutions = solve_tail(A, found.triplets, Tail(), Uh, Vh, SolveOptions(refine=2))
    return [x for x in (*found, *solutions) if x is not None]


def record(A, **options):
    with backend("accelerator"), recorded() as recorder:
        fixed_work(A, **options)
    return recorder.counts


@pytest.mark.parametrize("shape", SHAPES)
def test_fixed_work_reads_nothing_back_and_avoids_what_is_slow_on_a_gpu(shape):
    A = decaying(3, *shape, dtype=torch.float32)
    with backend("accelerator"), recorded() as recorder:
        fixed_work(A)
    assert recorder.counts["bmm"] > 0
    assert not {*READS, "linalg_qr", "_linalg_svd"} & set(recorder.counts)
    assert torch.float64 not in recorder.dtypes


@pytest.mark.parametrize("shape", SHAPES)
def test_op_count_does_not_grow_with_the_batch_or_the_sketches(shape):
    few, many = (randn(batch, *shape, dtype=torch.float32) for batch in (2, 32))
    assert record(many, sketches=3) == record(few, sketches=3)
    assert record(few, sketches=24).total() <= record(few, sketches=3).total()


def test_the_accelerator_plan_keeps_its_budget_of_ops_and_waits():
    A = decaying(2040, 2060, exponent=0.5, dtype=torch.float32)
    single, half = counts(A, 64), counts(A.bfloat16(), 64)
    for part, (ops, waits) in {
        "forward": (150, 4),
        "refine=4": (400, 8),
        "backward": (200, 2),
    }.items():
        assert single[part].ops <= ops
        assert single[part].waits <= waits
        assert half[part].ops <= 1.5 * single[part].ops
        assert torch.float64 not in single[part].dtypes


def test_a_batch_of_tiny_matrices_takes_one_svd_on_an_accelerator():
    with backend("accelerator"), recorded() as recorder:
        isvd(randn(100_000, 3, 3, dtype=torch.float32), 2)
    assert recorder.counts["_linalg_svd"] == 1
    assert recorder.ops <= 30
    assert recorder.waits <= 2


@pytest.mark.parametrize(("exponent", "attempts"), [(0.3, 1), (1.5, 2), (4, 3)])
def test_an_accelerator_tries_float16_then_plain_then_guarded_steps(exponent, attempts):
    A = decaying(300, 320, exponent=exponent, dtype=torch.float32)
    with backend("accelerator"), route("float16"), recorded() as recorder:
        factors = isvd(A, 8)
    check_factors(A, 8, *factors)
    assert torch.float16 in recorder.dtypes
    assert recorder.counts["argmax"] == attempts  # Each attempt fixes its signs.


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", SHAPES)
def test_stages_run_on_fake_cuda_tensors(shape, dtype, warm):
    # Fake tensors raise on any read of a value, and on any mixing of devices.
    with FakeTensorMode():
        A = torch.empty(3, *shape, device=FAKE_DEVICE, dtype=dtype)
        init = [A.new_empty(3, 4, size, dtype=Dense(A).dtype) for size in shape]
        results = fixed_work(A, init if warm else None, power_iters=1)
    assert {tensor.device.type for tensor in results} == {FAKE_DEVICE}


class AppleGPU(TorchDispatchMode):
    """Refuses on the fake device what MPS lacks."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        for tensor in result if isinstance(result, tuple) else [result]:
            if isinstance(tensor, torch.Tensor) and tensor.device.type == FAKE_DEVICE:
                assert name not in ("_linalg_eigh", "_linalg_svd")
                assert not (
                    name in ("linalg_solve_triangular", "linalg_cholesky_ex")
                    and tensor.is_complex()
                )
                assert tensor.dtype not in (torch.float64, torch.complex128)
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_device_that_cannot_factor_has_the_host_do_it(shape, dtype, monkeypatch):
    with FakeTensorMode(), AppleGPU():
        A = torch.empty(3, *shape, device=FAKE_DEVICE, dtype=dtype)
        with pytest.raises(AssertionError):
            fixed_work(A)
        monkeypatch.setattr(devices, "_LIMITED_DEVICES", (FAKE_DEVICE,))
        results = [*fixed_work(A), *small.svd(A)]
    assert {tensor.device.type for tensor in results} == {FAKE_DEVICE}


def test_an_apple_gpu_has_a_memory_limit(monkeypatch):
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 8000)
    assert memory.device_memory(torch.device("mps")) == 6000


@pytest.mark.parametrize("has_float64", [False, True])
def test_an_intel_gpu_has_a_memory_limit_and_only_the_dtypes_that_it_reports(
    has_float64, monkeypatch
):
    properties = SimpleNamespace(total_memory=8000, has_fp64=has_float64)
    monkeypatch.setattr(torch.xpu, "is_available", lambda: True)
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda _: properties)
    device = torch.device("xpu", int(has_float64))
    assert memory.device_memory(device) == 6000
    assert doubled_dtype(torch.float32, device) == (torch.float64 if has_float64 else None)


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
    with backend("accelerator"), recorded() as recorder:
        values, _ = small.eigh(squares + squares.mT)
    assert recorder.counts["_linalg_eigh"] == 3
    torch.testing.assert_close(values, torch.linalg.eigvalsh(squares + squares.mT).flip(-1))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["direct", "wide"])
def test_the_contract_on_a_device_without_float64(name, case, monkeypatch):
    monkeypatch.setattr(devices, "_LIMITED_DEVICES", ("cpu",))
    with backend("accelerator"), route(name):
        check_values(case, isvd)
        check_values(case, isvd, torch.complex64)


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
