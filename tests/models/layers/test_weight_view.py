"""A factored weight, where code that we cannot see uses it, and writes that stay cheap."""

import copy

import pytest
import torch
from torch import nn

from testkit.matrices import relative_error
from torch_isvd import compress, decompress
from torch_isvd.nn import LowRankLinear, PivotedLinear


class Matmul(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return x @ weight.T

    @staticmethod
    def backward(ctx, gradient):
        x, weight = ctx.saved_tensors
        return gradient @ weight, gradient.T @ x


def unseen(x, weight):
    with torch._C.DisableTorchFunctionSubclass():
        return x @ weight.T


USES = {
    "function": Matmul.apply,
    "transposed": lambda x, weight: Matmul.apply(x, weight.T.T),
    "unseen": unseen,
    "script": torch.jit.CompilationUnit("def f(x, weight):\n    return x @ weight.t()\n").f,
}


def own_forward(use, pivot=False):
    kind = type("Fused", (nn.Linear,), {"forward": lambda self, x: use(x, self.weight)})
    compress(model := nn.Sequential(kind(20, 16, False, dtype=torch.double)), rank=3, pivot=pivot)
    return model


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize("use", USES)
def test_values_and_derivatives_are_those_of_the_product(use, pivot):
    model, x = own_forward(USES[use], pivot), torch.randn(5, 20, dtype=torch.double)
    inputs, results = [x.requires_grad_(), *model.parameters()], []
    for output in (model(x), x @ model[0].weight.T):
        first = torch.autograd.grad(output.sin().sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(g.square().sum() for g in first), inputs)
        results.append([output, *first, *second])
    torch.testing.assert_close(*results)
    with torch.inference_mode():
        torch.testing.assert_close(model(x), results[1][0])


def test_function_transforms_see_the_product():
    model, x = own_forward(nn.functional.linear), torch.randn(20, dtype=torch.double)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(model)(x), model[0].weight.detach().clone())


@pytest.mark.parametrize("is_frozen", [False, True])
def test_the_weight_cannot_be_optimised_or_watched_in_vain(is_frozen):
    for layer in (LowRankLinear(12, 10, 2), own_forward(unseen)[0]):
        weight = layer.requires_grad_(not is_frozen).weight
        with pytest.raises(ValueError, match="non-leaf"):
            torch.optim.SGD([weight], lr=1.0)
        for watch in (weight.retain_grad, lambda w=weight: w.register_hook(print)):
            with pytest.raises(RuntimeError, match=r"parameters\(\)"):
                watch()


def test_augmented_assignment_to_the_weight():
    for layer in (LowRankLinear(12, 10, 2), own_forward(unseen)[0]):
        expected = 2 * (layer.weight.detach().clone() + 1)
        with torch.no_grad():
            layer.weight += 1
            layer.weight *= 2
        torch.testing.assert_close(layer.weight, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kind", [LowRankLinear, PivotedLinear])
@pytest.mark.parametrize("is_copied", [False, True])
@pytest.mark.parametrize("more", [4, 40])
def test_a_write_of_low_rank_decomposes_nothing_large(more, is_copied, kind, dtype, monkeypatch):
    layer, sizes = kind(300, 260, 20, dtype=dtype), []
    change = (torch.randn(260, more) @ torch.randn(more, 300) / 100).to(dtype)
    expected = decompress(nn.Sequential(copy.deepcopy(layer)).double())[0].weight.data + change
    for name in ("svd", "qr"):
        function = getattr(torch.linalg, name)

        def recorded(A, *args, function=function, **options):
            sizes.append(min(A.shape[-2:]))
            return function(A, *args, **options)

        monkeypatch.setattr(torch.linalg, name, recorded)
    random_state = torch.get_rng_state()
    if is_copied:
        layer.weight.data.copy_(expected.to(dtype))
    else:
        layer.weight.data += change
    assert max(sizes) < 100
    assert layer.rank == 20 + more
    assert relative_error(layer.weight.detach().double(), expected) < 8 * torch.finfo(dtype).eps
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_write_of_full_rank_loses_nothing():
    layer, change = LowRankLinear(90, 70, 5), torch.randn(70, 90)
    expected = layer.weight.detach().clone() + change
    with pytest.warns(UserWarning, match="larger than a dense one"):
        layer.weight.data += change
    torch.testing.assert_close(layer.weight, expected)
