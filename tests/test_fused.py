"""Fixed work on many small matrices, which a compiler sees into."""

import pytest
import torch
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.aot_autograd import make_boxed_func

from torch_isvd import isvd, low_rank
from torch_isvd._linalg import unrolled
from torch_isvd._stages.fused import fused_decompose

from .contract import CASES, RANK, check_factors
from .matrices import decaying, exact_svd, gradient, product, randn, relative_error

BATCH = 128


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def traced(function, **settings):
    """The compiled function, and a list that receives the names of the ops in its graph."""
    names = []

    def keep(graph, inputs):
        names.extend(str(node.target) for node in graph.graph.nodes)
        return make_boxed_func(graph)

    backend = aot_autograd(fw_compiler=keep)
    return torch.compile(function, fullgraph=True, backend=backend, **settings), names


def is_opaque(names):
    return any("torch_isvd.decompose" in name for name in names)


def test_unrolled_factorizations_against_lapack():
    roots = randn(7, 6, 9)
    gram = roots @ roots.mT
    gram[0] = torch.eye(6)
    pile = unrolled.to_pile(gram)
    inverse = unrolled.from_pile(unrolled.inverse_cholesky(pile))
    torch.testing.assert_close(inverse, torch.linalg.cholesky(gram).inverse())
    vectors = unrolled.from_pile(unrolled.leading_eigenvectors(pile, 4, 1e-12))
    values = torch.linalg.eigvalsh(gram).flip(-1)[:, :4]
    torch.testing.assert_close(vectors @ gram @ vectors.mT, torch.diag_embed(values))


@pytest.mark.parametrize("case", ["decaying", "noise", "steep", "rank exact", "all kept tied"])
def test_ordinary_matrices_need_no_repair(case):
    A = CASES[case].matrix(dtype=torch.float32)[None]
    *factors, sound = fused_decompose(A, randn(2, 12, 90, dtype=torch.float32), RANK, 12)
    assert sound.all()
    check_factors(A, RANK, *factors)


def test_inductor_meets_the_contract_on_every_case_at_once():
    cases = torch.stack([case.matrix(dtype=torch.float32) for case in CASES.values()])
    A = cases.repeat(8, 1, 1)
    A[-1, 0, 0] = torch.inf
    factors = torch.compile(lambda A: isvd(A, RANK, refine=12), fullgraph=True)(A)
    check_factors(A[:-1], RANK, *(factor[:-1] for factor in factors))
    assert all(factor[-1].isnan().all() for factor in factors)


@pytest.mark.parametrize("shape", [(BATCH, 30, 40), (2, BATCH // 2, 40, 30)])
def test_rough_results_differ_from_eager_by_less_than_their_error(shape):
    A = decaying(*shape, dtype=torch.float32)
    compiled, names = traced(lambda A: isvd(A, 4, refine=1, seed=3))
    found, eager = compiled(A), isvd(A, 4, refine=1, seed=3)
    assert not is_opaque(names)
    error = relative_error(product(*eager), product(*exact_svd(A, 4)))
    assert relative_error(product(*found), product(*eager)) < 0.05 * error


@pytest.mark.parametrize("entry", [low_rank, lambda *a, **k: isvd(*a, **k).U])
def test_gradients_and_vmap(entry):
    A = decaying(2, BATCH // 2, 30, 40, dtype=torch.float32)

    def loss(A):
        return torch.vmap(lambda A: entry(A, 4, refine=10))(A).sin().sum()

    compiled, names = traced(loss)
    assert relative_error(gradient(compiled, A), gradient(loss, A)) < 1e-3
    assert not is_opaque(names)


@pytest.mark.parametrize(
    ("batch", "options", "settings"),
    [
        (BATCH - 1, {"refine": 2}, {}),
        (BATCH, {}, {}),
        (BATCH, {"refine": 2, "oversample": 3}, {}),
        (BATCH, {"refine": 2, "sketches": 3}, {}),
        (BATCH, {"refine": 2}, {"dynamic": True}),
    ],
)
def test_other_calls_keep_the_opaque_op(batch, options, settings):
    A = decaying(batch, 30, 40, dtype=torch.float32)
    compiled, names = traced(lambda A: isvd(A, 4, **options), **settings)
    torch.testing.assert_close(compiled(A), isvd(A, 4, **options), rtol=0, atol=0)
    assert is_opaque(names)
