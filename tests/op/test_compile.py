"""`torch.compile`, `torch.export`, and tensors without data."""

import io

import pytest
import torch
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses import FakeTensorMode

from testkit.contract import CASES, RANK, check_factors
from testkit.kinds import as_operator
from testkit.matrices import decaying, exact_svd, gradient, product, randn, relative_error
from testkit.routes import BACKENDS, backend
from tests.sampling import sampled
from torch_isvd import KolmogorovNagumo, isvd, isvd_ex, isvdvals, low_rank, pca
from torch_isvd._op.custom_ops import System
from torch_isvd._op.dispatch import _is_usual
from torch_isvd._op.schemas import ExtraInputs, as_text, flattened
from torch_isvd._planning.options import Options, Request
from torch_isvd.nn import ISVD, LowRankProjection

# PyTorch 2.9 does not tell its later stages that they are compiling.
QUICK_OP = "truncated_svd" if torch.__version__ < "2.10" else "compiled_svd"


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def everything(A, **options):
    U, S, Vh = isvd(A, 4, **options)
    info = isvd_ex(A, 2, **options).info
    sliced = (U[..., :2] @ Vh[..., :2, :]).real.sum() + S[..., 1].sum() + info.residuals.sum()
    return sliced + low_rank(A, 3, **options).abs().sum() + isvdvals(A, 2, **options).sum()


@pytest.mark.parametrize(
    ("compiler", "dtype", "options"),
    [
        ("inductor", torch.float32, {}),
        pytest.param("inductor", torch.complex64, {"refine": 3}, marks=pytest.mark.exhaustive),
        ("aot_eager", torch.complex64, {"refine": 3}),
        ("aot_eager", torch.float64, {"tol": 1e-9, "integrator": KolmogorovNagumo(max_steps=2)}),
        ("aot_eager", torch.bfloat16, {"refine": 0}),
    ],
)
def test_fullgraph_forward_and_backward(compiler, dtype, options):
    A = decaying(2, 50, 60, dtype=dtype)

    def eager(A):
        return everything(A, **options)

    compiled = torch.compile(eager, fullgraph=True, backend=compiler)
    torch.testing.assert_close(compiled(A), eager(A), rtol=1e-4, atol=0)
    torch.testing.assert_close(gradient(compiled, A), gradient(eager, A), rtol=2e-2, atol=1e-3)


def test_the_short_path_under_the_compiler_is_for_the_defaults_alone():
    A, defaults = torch.ones(5, 4), isvd.__kwdefaults__
    assert _is_usual(A, 2, defaults)
    assert not any(_is_usual(A, 2, defaults | {name: 1}) for name in defaults)


def called_ops(function, *inputs):
    """The compiled result, and the names of our ops in its forward graph."""
    names = []

    def record(graph, _):
        names.extend(str(x.target) for x in graph.graph.nodes if "torch_isvd" in str(x.target))
        return make_boxed_func(graph.forward)

    result = torch.compile(function, fullgraph=True, backend=aot_autograd(fw_compiler=record))(
        *inputs
    )
    return result, {name.split(".")[1] for name in names}


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("shape", [(50, 60), (150, 140)], ids=["subspace", "Lanczos"])
def test_compiled_fixed_work_keeps_the_contract(shape, name):
    A = torch.stack([case.matrix(shape, torch.float32) for case in CASES.values()])
    A = torch.cat([A, torch.full_like(A[:1], torch.nan)])
    with backend(name):
        (U, S, Vh), ops = called_ops(lambda A: isvd(A, RANK, refine=8), A)
        eager = isvd_ex(A, RANK, refine=8)
    assert ops == {QUICK_OP}
    assert S[-1].isnan().all()
    assert ((S - eager.S).abs() <= 1e-3 * eager.S + 1e-5 * eager.S[:, :1])[:-1].all()
    for index in eager.info.converged.nonzero()[:, 0]:
        check_factors(A[index], RANK, U[index], S[index], Vh[index])


@pytest.mark.parametrize(
    ("A", "rank"),
    [
        (decaying(2, 50, 60, dtype=torch.bfloat16), 4),
        (decaying(3, 80, 60)[:, ::2, ::3], 20),
        (decaying(140, 150, dtype=torch.float32).expand(2, -1, -1), 100),
        (decaying(40_000, 9, dtype=torch.float32), 1),
    ],
    ids=["bfloat16", "strided, full rank", "expanded, high rank", "long"],
)
def test_compiled_fixed_work_on_unusual_input(A, rank):
    def both(A):
        return tuple(isvd(A, rank, refine=3)), pca(A, rank, refine=3).S

    (factors, centered), ops = called_ops(both, A)
    assert ops == {QUICK_OP}
    check_factors(A, rank, *factors)
    exact = torch.linalg.svdvals(A.double() - A.double().mean(-2, keepdim=True))[..., :rank]
    torch.testing.assert_close(centered.double(), exact, rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("shape", [(3, 2, 70, 40), (150, 140)])
def test_fixed_work_under_inductor_trains_whatever_the_precision_switches(shape):
    A = decaying(*shape, dtype=torch.float32)
    init, weights = isvd(A + 1e-3 * randn(*shape, dtype=A.dtype), 4), randn(*shape, dtype=A.dtype)

    def loss(A):
        return (low_rank(A, 4, refine=5, init=init) * weights).sum()

    exact = gradient(lambda A: (product(*exact_svd(A, 4)) * weights).sum(), A.double())
    with torch.autocast("cpu"):
        found = gradient(torch.compile(loss, fullgraph=True), A)
    assert relative_error(found, exact) < 1e-2


@pytest.mark.parametrize("options", [{}, {"refine": 0}, {"refine": 3, "seed": None}])
def test_a_call_is_one_op(options):
    op = "truncated_svd" if "seed" in options else QUICK_OP  # Only the first takes a tensor.
    assert called_ops(lambda A: isvd(A, 3, **options), decaying(50, 60))[1] == {op}


@pytest.mark.parametrize("options", sampled([({},), ({"refine": 2},), ({"tol": 1e-5},)], every=3))
def test_dynamic_shapes_compile_once(options):
    counter = CompileCounterWithBackend("aot_eager")

    def eager(A):
        return everything(A, **options)

    compiled = torch.compile(eager, fullgraph=True, dynamic=True, backend=counter)
    frames = []
    for shape in [(3, 50, 60), (5, 70, 40), (200, 9, 33)]:
        A = decaying(*shape)
        torch.testing.assert_close(gradient(compiled, A), gradient(eager, A))
        frames.append(counter.frame_count)
    assert frames == [frames[0]] * 3


def test_options_made_inside_the_graph_and_a_warm_start():
    def function(A, init):
        return isvd(A, 4, integrator=KolmogorovNagumo(step_size=0.5), init=init, refine=2)

    A = decaying(50, 60)
    found = torch.compile(function, fullgraph=True, backend="aot_eager")(A, isvd(A, 4))
    torch.testing.assert_close(found.S, exact_svd(A, 4)[1])


def test_an_operator_breaks_the_graph_and_runs_eagerly():
    A = decaying(50, 60)
    compiled = torch.compile(lambda A: 2 * isvdvals(as_operator(A), 3), backend="aot_eager")
    torch.testing.assert_close(compiled(A), 2 * exact_svd(A, 3)[1], rtol=1e-3, atol=0)


def test_options_that_change_between_compiled_calls():
    compiled = torch.compile(
        lambda A, tol, seed: low_rank(A, 3, tol=tol, seed=seed).sum(), backend="aot_eager"
    )
    A = decaying(20, 30, dtype=torch.complex128)
    exact = gradient(lambda A: product(*exact_svd(A, 3)).sum().real, A)
    for seed, tol in enumerate([1e-9, 1e-10, 1e-11]):
        found = gradient(lambda A, seed=seed, tol=tol: compiled(A, tol, seed).real, A)
        torch.testing.assert_close(found, exact)


def test_non_finite_input_gives_nan_under_compile():
    A = decaying(2, 50, 60)
    A[0, 0, 0] = torch.nan
    S = torch.compile(lambda A: isvd(A, 3).S, fullgraph=True, backend="aot_eager")(A)
    assert S.isnan().tolist() == [[True] * 3, [False] * 3]


def test_global_seed_differs_between_compiled_calls():
    compiled = torch.compile(lambda A: isvdvals(A, 3, seed=None, refine=0), fullgraph=True)
    A = decaying(50, 60)
    assert not torch.equal(compiled(A), compiled(A))


def test_generator_under_compile_gets_a_clear_message():
    generator = torch.Generator()
    compiled = torch.compile(lambda A: isvd(A, 3, seed=generator), fullgraph=True, backend="eager")
    with pytest.raises(Exception, match=r"seed cannot be a torch\.Generator"):
        compiled(decaying(50, 60))


def test_double_backward_under_compile_raises():
    A = decaying(20, 30).requires_grad_()
    loss = torch.compile(lambda A: isvdvals(A, 2).prod(), fullgraph=True, backend="aot_eager")(A)
    with pytest.raises(RuntimeError, match=r"double backward|create_graph|does not require grad"):
        torch.autograd.grad(loss, A, create_graph=True)[0].square().sum().backward()


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("module", [ISVD(3), LowRankProjection(3, refine=2)])
def test_export_with_dynamic_shapes_saves_and_trains(module, strict):
    dims = dict.fromkeys(range(3), torch.export.Dim.AUTO)
    program = torch.export.export(
        module, (randn(2, 50, 60),), dynamic_shapes=(dims,), strict=strict
    )
    torch.export.save(program, file := io.BytesIO())
    exported, A = torch.export.load(file).module(), decaying(4, 70, 45)
    torch.testing.assert_close(exported(A), module(A))
    found, expected = (gradient(lambda A, f=f: f(A)[0].sin().sum(), A) for f in (exported, module))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64])
def test_meta_tensors(dtype):
    A = torch.empty(2, 50, 60, device="meta", dtype=dtype, requires_grad=True)
    everything(A).backward()
    assert (A.grad.shape, A.grad.dtype, A.grad.device) == (A.shape, dtype, A.device)


def test_fake_cuda_tensors():
    with FakeTensorMode():
        U, S, Vh = isvd(torch.empty(2, 50, 60, device="cuda", dtype=torch.float16), 4)
    assert (U.shape, S.shape, Vh.shape) == ((2, 50, 4), (2, 4), (2, 4, 60))
    assert (U.device.type, U.dtype) == ("cuda", torch.float32)


@pytest.mark.parametrize(
    "wanted",
    [
        Request(info=True, derivative=True),
        Request(core=True, product=True, derivative=True, keeps_tail=True),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_opcheck(dtype, wanted):
    A, ops = decaying(2, 30, 40, dtype=dtype), torch.ops.torch_isvd
    U, S, Vh = isvd(A, 3)
    arguments = tuple(flattened(A.clone().requires_grad_(), ExtraInputs(), Options(3), wanted))
    assert set(torch.library.opcheck(ops.truncated_svd, arguments).values()) == {"SUCCESS"}
    assert set(torch.library.opcheck(ops.compiled_svd, (A, as_text(arguments))).values()) == {
        "SUCCESS"
    }
    system = System(A, U, torch.diag_embed(S).to(dtype), Vh, U + 1, Vh.mT + 1, None, None)
    arguments = (*system, None, None, None, False)
    assert set(torch.library.opcheck(ops.tail_solve, arguments).values()) == {"SUCCESS"}
