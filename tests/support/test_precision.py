"""The caller's precision settings change no result or derivative, and survive any interrupt."""

import itertools
import sys
import threading

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.utils._python_dispatch import TorchDispatchMode

from testkit.matrices import decaying, randn, relative_error
from torch_isvd import (
    Product,
    compat,
    downdate,
    isvd,
    low_rank,
    nearest_rotation,
    nn,
    pca,
    soft_threshold,
    spectral_map,
    update,
)
from torch_isvd._linalg.differentiable import matmul, qr_basis
from torch_isvd._support import precision

CPU = torch.device("cpu")
MATRIX = decaying(20, 12).float()


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def interrupted_at(count):
    """Run one block, with Ctrl-C at this bytecode. Returns the error, which holds the frames."""
    steps = itertools.count()

    def trace(frame, event, _):
        frame.f_trace_opcodes = True
        if event in ("call", "opcode") and next(steps) == count:
            raise KeyboardInterrupt
        return trace

    def block():
        with precision.full_precision(CPU):
            assert torch.get_float32_matmul_precision() == "highest"
            assert not torch.is_autocast_enabled("cpu")

    before = sys.gettrace()
    try:
        sys.settrace(trace)
        block()
    except KeyboardInterrupt as error:
        return error
    finally:
        sys.settrace(before)
    return None


def in_another_thread(call):
    results = []
    thread = threading.Thread(target=lambda: results.append(call()), daemon=True)
    thread.start()
    thread.join(10)
    return results


def setting_inside_a_block():
    with precision.full_precision(CPU):
        return torch.get_float32_matmul_precision()


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("autocast", [False, True])
def test_interrupt_at_any_bytecode_restores_the_settings_and_frees_the_lock(autocast):
    with torch.autocast("cpu", enabled=autocast):
        for count in itertools.count():
            error = interrupted_at(count)
            assert torch.get_float32_matmul_precision() == "high", count
            assert torch.is_autocast_enabled("cpu") == autocast, count
            assert in_another_thread(setting_inside_a_block) == ["highest"], count
            if error is None:
                break
    assert count > 100


@pytest.mark.usefixtures("tf32")
def test_the_last_thread_to_leave_restores_the_setting():
    first = precision.full_precision(CPU)
    in_another_thread(first.__enter__)
    with precision.full_precision(CPU):
        in_another_thread(lambda: first.__exit__(None, None, None))
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"


def scores(A):
    result = pca(A, 3)
    return result.inverse_transform(result.transform(A, whiten=True))


WITHOUT_THE_OP = {
    "basis": lambda A: matmul(qr_basis(A), A[:12]),
    "hermitian": lambda A: spectral_map(A[:12] + A[:12].T, 12, torch.exp, hermitian=True),
    "rotation": lambda A: nearest_rotation(A[:12]),
    "svd": lambda A: compat.svd(A, full_matrices=False).U,
    "eigh": lambda A: compat.eigh(A[:12]).eigenvectors,
}
CALLS = {
    **WITHOUT_THE_OP,
    "product": lambda A: low_rank(Product(A, A[:12]), 4),
    "pca of a product": lambda A: pca(Product(A, A[:12]), 3).mean,
    "soft_threshold": lambda A: soft_threshold(A, 0.3),
    "spectral_map": lambda A: spectral_map(A, 4, torch.sqrt),
    "update": lambda A: update(isvd(A[:15], 4), rows=A[15:]).U,
    "update of a pca": lambda A: update(pca(A[:15], 4), rows=A[15:]).U,
    "downdate": lambda A: downdate(isvd(A, 4), rows=[0]).Vh,
    "transform": scores,
    "tail_energy": lambda A: nn.tail_energy(A, 3),
    "constraint": lambda A: nn.RankConstraint(A, 0, 3).eval()(A),
    "svd_lowrank": lambda A: compat.svd_lowrank(A.detach().to_sparse(), 3, M=A[:1])[1],
}


class RoundedProducts(TorchDispatchMode):
    """Rounds the operands of products while TF32 is on, as a GPU would."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        is_product = op.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm)
        if is_product and torch.get_float32_matmul_precision() != "highest":
            args = [x.bfloat16().to(x.dtype) for x in args]
        return op(*args, **(kwargs or {}))


def derivatives(call, orders=1):
    A = MATRIX.clone().requires_grad_()
    results = [call(A)]
    for order in range(orders):
        weights = randn(*results[-1].shape, seed=5).float()
        results += torch.autograd.grad(results[-1], A, weights, create_graph=order + 1 < orders)
    return results


@pytest.mark.parametrize("name", CALLS)
def test_derivatives_ignore_autocast_and_tf32(name, request):
    orders = 2 if name in WITHOUT_THE_OP else 1
    expected = derivatives(CALLS[name], orders)
    with torch.autocast("cpu", torch.bfloat16):
        found = derivatives(CALLS[name], orders)
    request.getfixturevalue("tf32")
    with RoundedProducts():
        found += derivatives(CALLS[name], orders)
    for value, exact in zip(found, 2 * expected, strict=True):
        assert value.dtype == torch.float32
        assert relative_error(value, exact) < 1e-4


@pytest.mark.parametrize("name", ["product", "spectral_map", "transform", "update"])
def test_forward_mode_and_compiled_gradient_inside_autocast(name):
    A, change = MATRIX, randn(20, 12).float()
    expected = torch.func.jvp(CALLS[name], (A,), (change,))[1], derivatives(CALLS[name], 1)[1]
    compiled = torch.compile(CALLS[name], fullgraph=True, backend="aot_eager")
    with torch.autocast("cpu", torch.bfloat16):
        found = torch.func.jvp(CALLS[name], (A,), (change,))[1], derivatives(compiled, 1)[1]
    assert max(map(relative_error, found, expected)) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_product_and_basis_against_differences(dtype):
    def call(a, b):
        return matmul(qr_basis(a), b)

    inputs = [randn(*shape, dtype=dtype).requires_grad_() for shape in ((17, 4, 3), (3, 2))]
    torch.testing.assert_close(call(*inputs), torch.linalg.qr(inputs[0]).Q @ inputs[1])
    torch.testing.assert_close(torch.vmap(call, (0, None))(*inputs), call(*inputs))
    assert gradcheck(call, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)
