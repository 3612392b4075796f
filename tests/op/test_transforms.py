"""`torch.func`, forward mode, checkpointing and the gradient modes."""

import itertools

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.utils.checkpoint import checkpoint

from testkit.matrices import decaying, exact_svd, gradient, product, randn
from tests.sampling import sampled
from torch_isvd import isvd, isvd_ex, isvdvals, low_rank, pca

TIGHT = {"tol": 1e-13, "oversample": 1}


def mixed(U, S, Vh):
    return (U**3).sum() + (S**3).sum() + Vh.sin().sum()


def centered_pca(A):
    result = pca(A, 2, **TIGHT)
    return mixed(result.U, result.S, result.Vh)


# Ours, and the same from torch.linalg.svd.
FUNCTIONS = {
    "isvd": (lambda A: mixed(*isvd(A, 2, **TIGHT)), lambda A: mixed(*exact_svd(A, 2))),
    "isvdvals": (
        lambda A: (isvdvals(A, 2, **TIGHT) ** 3).sum(),
        lambda A: (exact_svd(A, 2)[1] ** 3).sum(),
    ),
    "low_rank": (
        lambda A: (low_rank(A, 2, **TIGHT) ** 3).sum(),
        lambda A: (product(*exact_svd(A, 2)) ** 3).sum(),
    ),
    "pca": (centered_pca, lambda A: mixed(*exact_svd(A - A.mean(0), 2))),
}
TRANSFORMS = {
    "jacrev": jacrev,
    "jacfwd": jacfwd,
    "jvp": lambda f: lambda A: jvp(f, (A,), (A.cos(),))[1],
    "grad": lambda f: grad(lambda A: f(A).square().sum()),
    "vmap": lambda f: lambda A: vmap(f, in_dims=1)(torch.stack([A, A.sin()], dim=1)),
}
NESTINGS = list(itertools.product(TRANSFORMS, repeat=2))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("outer", "inner"), NESTINGS)
def test_every_nesting_of_two_transforms(outer, inner, name):
    A = decaying(6, 5)
    found, expected = (TRANSFORMS[outer](TRANSFORMS[inner](f))(A) for f in FUNCTIONS[name])
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("outer", "inner", "name"),
    sampled([(*pair, name) for name in ("isvd", "low_rank") for pair in NESTINGS], every=13),
)
def test_every_nesting_under_compile(outer, inner, name):
    torch.compiler.reset()
    A = decaying(6, 5)
    ours, reference = (TRANSFORMS[outer](TRANSFORMS[inner](f)) for f in FUNCTIONS[name])
    found = torch.compile(ours, fullgraph=True, backend="aot_eager")(A)
    torch.testing.assert_close(found, reference(A))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_hessian_and_third_derivative(name):
    A, along = decaying(6, 5), TRANSFORMS["jvp"]
    for transform in (hessian, lambda f: along(along(along(f)))):
        torch.testing.assert_close(*(transform(f)(A) for f in FUNCTIONS[name]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradient_penalty_and_hessian_vector_product(name):
    A, direction = decaying(30, 40), randn(30, 40)

    def penalty(f):
        return lambda A: torch.autograd.grad(f(A), A, create_graph=True)[0].square().sum()

    torch.testing.assert_close(*(gradient(penalty(f), A) for f in FUNCTIONS[name]))
    hvp = torch.autograd.functional.hvp
    torch.testing.assert_close(*(hvp(f, A, direction)[1] for f in FUNCTIONS[name]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_dual_tensors(name):
    with forward_ad.dual_level():
        A = forward_ad.make_dual(decaying(30, 40), randn(30, 40))
        torch.testing.assert_close(*(forward_ad.unpack_dual(f(A)).tangent for f in FUNCTIONS[name]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vectorized_jacobian(name):
    jacobian, A = torch.autograd.functional.jacobian, decaying(6, 5)
    torch.testing.assert_close(*(jacobian(f, A, vectorize=True) for f in FUNCTIONS[name]))


def test_vmap_gives_nan_to_the_bad_matrix_alone_and_maps_info():
    A = decaying(3, 40, 50)
    A[1, 2, 3] = torch.inf
    assert vmap(lambda A: isvd(A, 3).S)(A).isnan().all(-1).tolist() == [False, True, False]
    assert vmap(lambda A: isvd_ex(A, 3))(A).info.finite.tolist() == [True, False, True]


def test_vmap_with_the_global_generator_needs_a_randomness_mode():
    A = decaying(3, 40, 50)

    def values(A):
        return isvdvals(A, 3, seed=None, tol=1e-10)

    with pytest.raises(RuntimeError, match="randomness"):
        vmap(values)(A)
    for mode in ("same", "different"):
        torch.testing.assert_close(vmap(values, randomness=mode)(A), exact_svd(A, 3)[1])


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_replays_the_same_sketches(reentrant, seed):
    def layer(A):
        return low_rank(A.tanh(), 3, refine=1, seed=seed)

    gradients = []
    for run in (layer, lambda A: checkpoint(layer, A, use_reentrant=reentrant)):
        torch.manual_seed(0)
        A = decaying(40, 50).requires_grad_()
        run(A).square().sum().backward()
        gradients.append(A.grad)
    assert torch.equal(*gradients)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_gradient_modes_do_not_change_the_result(mode):
    A = decaying(40, 50).requires_grad_()
    with mode():
        found = isvd(A, 3)
    assert not found.U.requires_grad
    assert all(map(torch.equal, found, isvd(A, 3)))
