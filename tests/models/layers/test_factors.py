"""The shape that factors are given, and the two ways in which a pivoted layer runs."""

import pytest
import torch
from torch import nn

from testkit.matrices import relative_error
from torch_isvd._models.layers.factors import balance_, balanced
from torch_isvd.nn import PivotedLinear


def rounded(factor):
    """To 4 bits, with one scale for each row."""
    step = factor.abs().amax(-1, keepdim=True) / 7
    return (factor / step).round() * step


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("rank", [1, 2, 37])
def test_balancing_keeps_the_product(rank, dtype):
    left, right = torch.randn(2, 600, rank, dtype=dtype), torch.randn(2, rank, 50, dtype=dtype)
    left[1, :, 0] = 0
    errors = torch.rand(rank + 3).double()  # They need not even fall.
    pairs = balanced(left, right), balance_(left.clone(), right.clone(), errors)
    for first, second in (*pairs, balance_(left.clone(), right.clone(), 0 * errors)):
        assert (first @ second - left @ right).norm() < 9 * torch.finfo(dtype).eps * (
            left.norm() * right.norm()
        )


def test_balanced_factors_lose_less_to_rounding_than_those_of_the_svd():
    U, V = (torch.linalg.qr(torch.randn(1, 200, 64)).Q for _ in range(2))
    S = 1 / torch.arange(1, 65.0)
    plain, exact = (U * S.sqrt(), (V * S.sqrt()).mT), U * S @ V.mT
    before, after = (
        relative_error(rounded(left) @ rounded(right), exact)
        for left, right in (plain, balanced(*plain))
    )
    assert after < 0.7 * before


def test_components_that_inputs_excite_most_lose_less_to_rounding():
    U, V = (torch.linalg.qr(torch.randn(1, 200, 64)).Q for _ in range(2))
    excited = 1 / torch.arange(1, 65.0)
    x = V * excited @ torch.randn(64, 500)
    errors = torch.cat([excited.square().flip(0).cumsum(0).flip(0), torch.zeros(1)]).sqrt()
    before, after = (
        relative_error(rounded(left) @ rounded(right) @ x, U @ V.mT @ x)
        for left, right in (balanced(U, V.mT), balance_(U.clone(), V.mT.clone(), errors))
    )
    assert after < 0.9 * before


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("tokens", [3, 40])
def test_pivoted_layer_is_its_dense_one_for_few_tokens_and_many(tokens, bias):
    layer = PivotedLinear.from_dense(nn.Linear(30, 20, bias), 8)
    x, inputs = torch.randn(2, tokens, 30), list(layer.parameters())
    outputs = layer(x), nn.functional.linear(x, layer.weight, layer.bias)
    torch.testing.assert_close(*outputs)
    assert outputs[0].is_contiguous()
    gradients = (torch.autograd.grad(output.sin().sum(), inputs) for output in outputs)
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)
    layer.second.register_forward_hook(lambda module, inputs, output: 0 * output)
    assert not torch.allclose(layer(x), outputs[0])
