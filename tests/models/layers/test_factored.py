"""The factored layers against dense ones."""

import copy

import pytest
import torch
from torch import nn

from testkit.matrices import exact_svd, product
from torch_isvd import compress, decompress
from torch_isvd import nn as low
from torch_isvd._models.layers.factors import Factors

from ..models import MODELS, output_of

CASES = [
    (low.PivotedLinear, lambda: nn.Linear(12, 10), (2, 3, 12)),
    (low.PivotedLinear, lambda: nn.Linear(8, 10, bias=False, dtype=torch.complex64), (3, 8)),
    (low.LowRankLinear, lambda: nn.Linear(12, 10), (3, 12)),
    (low.LowRankLinear, lambda: nn.Linear(12, 10, bias=False, dtype=torch.complex64), (3, 12)),
    (
        low.LowRankConv1d,
        lambda: nn.Conv1d(4, 8, 4, padding="same", padding_mode="circular"),
        (4, 9),
    ),
    (
        low.LowRankConv2d,
        lambda: nn.Conv2d(4, 8, 3, 2, 1, groups=2, padding_mode="reflect"),
        (2, 4, 9, 9),
    ),
    (low.LowRankConv2d, lambda: nn.Conv2d(4, 8, (3, 2), padding=2, dilation=2), (2, 4, 9, 9)),
    (
        low.LowRankConv3d,
        lambda: nn.Conv3d(4, 8, 2, padding=1, padding_mode="replicate"),
        (4, 5, 5, 5),
    ),
    (low.LowRankEmbedding, lambda: nn.Embedding(20, 8, padding_idx=1), None),
]


@pytest.mark.parametrize(("kind", "build", "shape"), CASES)
def test_layer_is_the_truncated_dense_one_and_trains_compiles_and_exports(kind, build, shape):
    dense = build().eval()
    x = torch.arange(6) if shape is None else torch.randn(shape, dtype=dense.weight.dtype)
    layer = kind.from_dense(dense, 3)
    groups = dense.weight.data.flatten(1).unflatten(0, (getattr(dense, "groups", 1), -1))
    groups.copy_(product(*exact_svd(groups, 3)))
    torch.testing.assert_close(layer.weight, dense.weight, atol=1e-4, rtol=0)
    assert not layer.training
    assert repr(layer.to_dense()) == repr(dense)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    exported, scripted = torch.export.export(layer, (x,)).module(), torch.jit.script(layer)
    for variant in (layer, layer.to_dense(), compiled, exported, scripted):
        torch.testing.assert_close(variant(x), dense(x), atol=1e-4, rtol=0)
    compiled(x).abs().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())


def test_dtype_and_requires_grad_are_kept():
    dense = nn.Linear(12, 10, dtype=torch.bfloat16)
    dense.weight.requires_grad_(False)
    layer = low.LowRankLinear.from_dense(dense, 3)
    found = [(parameter.dtype, parameter.requires_grad) for parameter in layer.parameters()]
    assert found == [(torch.bfloat16, flag) for flag in (False, False, True)]


def test_padding_row_stays_zero_through_training():
    layer = low.LowRankEmbedding.from_dense(nn.Embedding(20, 8, padding_idx=1), 3)
    layer(torch.arange(20)).sum().backward()
    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    assert torch.equal(layer(torch.tensor(1)), torch.zeros(8))


def test_wrong_layer_or_rank():
    with pytest.raises(TypeError, match="Conv2d, got Conv1d"):
        low.LowRankConv2d.from_dense(nn.Conv1d(4, 4, 1), 2)
    with pytest.raises(ValueError, match="got 5"):
        low.LowRankLinear.from_dense(nn.Linear(4, 8), 5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_pivoted_layer_holds_in_half_precision(dtype):
    """Its first rows are nearly dependent, so taking them as the pivots would be ruinous."""
    left, right, x = torch.randn(1, 200, 100), torch.randn(1, 100, 150) / 100, torch.randn(9, 150)
    left[0, :100] = left[0, 0] + 1e-3 * left[0, :100]
    layer = low.PivotedLinear.from_factors(nn.Linear(150, 200, False, dtype=dtype), left, right)
    exact = x @ (left @ right)[0].T
    assert (layer(x.to(dtype)) - exact).norm() < 2 * torch.finfo(dtype).eps * exact.norm()
    assert sum(map(torch.numel, layer.parameters())) == 100 * (200 + 150 - 100)


def test_pivoting_a_weight_of_lower_rank_than_its_factors():
    left, right = torch.randn(1, 10, 4), torch.randn(1, 4, 12)
    left[..., 1], left[..., 2] = 0, left[..., 0]
    layer = low.PivotedLinear.from_factors(nn.Linear(12, 10), left, right)
    torch.testing.assert_close(layer.weight, (left @ right)[0])


@pytest.mark.parametrize(("kind", "build", "shape"), CASES)
def test_adding_to_the_weight_takes_effect_and_can_be_undone(kind, build, shape):
    dense = build()
    x = torch.arange(6) if shape is None else torch.randn(shape, dtype=dense.weight.dtype)
    layer = kind.from_dense(dense, 2)
    change = torch.ones_like(dense.weight)
    dense.weight.data = layer.weight.detach().clone() + change
    layer.weight.data += change
    torch.testing.assert_close(layer(x), dense(x), atol=1e-4, rtol=0)
    assert layer.rank == 3
    with torch.no_grad():
        layer.weight.copy_(dense.weight - change)
    assert layer.rank == 2


@pytest.mark.parametrize(
    "write",
    [
        lambda layer: layer.weight.data.zero_(),
        lambda layer: layer.weight.data[0].add_(1),
        lambda layer: layer.weight.detach().view(-1).__setitem__(3, 1.0),
        lambda layer: layer.weight.data.chunk(2)[0].mul_(2),
        lambda layer: layer.weight.detach().numpy().fill(0),
        lambda layer: torch.ones(layer.weight.shape, out=layer.weight.data),
        lambda layer: nn.init.xavier_uniform_(layer.weight),
        lambda layer: nn.init.normal_(layer.weight),
        lambda layer: nn.functional.relu(layer.weight.data, inplace=True),
        lambda layer: nn.functional.embedding(torch.tensor([0]), layer.weight, max_norm=0.1),
        lambda layer: torch.ops.aten.zero_.default(layer.weight.data),
        lambda layer: layer.weight.data.mul_(torch.rand(layer.weight.shape)),
        lambda layer: layer.weight.data.div_(2, rounding_mode="floor"),
        lambda layer: setattr(layer, "weight", nn.Parameter(torch.ones(3))),
    ],
)
def test_any_other_write_raises(write):
    model = MODELS["subclasses"]()[0]
    compress(model, rank=2)
    for layer in (low.LowRankLinear(12, 10, 2), model[0]):
        with pytest.raises(
            (RuntimeError, AttributeError, ValueError), match=r"decompress|read-only"
        ):
            write(layer)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize("name", ["subclasses", "convolutional"])
def test_scaling_or_freezing_the_weight_and_setting_the_bias_take_effect(name, pivot):
    compress(model := MODELS[name]()[0], rank=2, pivot=pivot)
    layer = model[-1]
    before, bias = layer.weight.detach().clone(), nn.Parameter(torch.ones_like(layer.bias))
    layer.weight.data *= 6
    layer.weight.data.div_(torch.tensor(2))
    torch.testing.assert_close(layer.weight, 3 * before)
    layer.bias = bias
    layer.weight.requires_grad = False
    layer.weight.detach().requires_grad_()
    assert [id(x) for x in layer.parameters() if x.requires_grad] == [id(bias)]
    layer.weight.requires_grad_()
    assert all(parameter.requires_grad for parameter in layer.parameters())


def test_a_layers_own_attributes_and_later_hooks_are_kept():
    model, x = nn.Sequential(nn.Linear(30, 30)), torch.randn(4, 30)
    model[0].scale = 2
    compress(model, rank=9)
    plain = model(x)
    handle = model[0].register_forward_hook(lambda layer, inputs, output: output * layer.scale)
    torch.testing.assert_close(model(x), 2 * plain)
    torch.testing.assert_close(decompress(model)(x), 2 * plain)
    handle.remove()
    torch.testing.assert_close(model(x), plain)


@pytest.mark.parametrize("name", ["gemma3", "falcon", "mixtral"])
def test_lookups_and_products_inside_a_module_do_not_form_the_weight(name, monkeypatch):
    model, batch = MODELS[name]()
    compress(model, rank=4)
    expected = output_of(decompress(copy.deepcopy(model)), batch)
    monkeypatch.delattr(Factors, "product")
    torch.testing.assert_close(output_of(model, batch), expected)


def test_copies_of_the_weight_are_plain_tensors():
    layer = low.LowRankLinear(12, 10, 2)
    before = layer.weight.detach().clone()
    own = nn.Parameter(layer.weight.detach())
    for tensor in (own.data, layer.weight.detach() * 1, copy.deepcopy(layer.weight)):
        assert torch.equal(tensor, before)
        tensor.zero_()
    assert type(own) is nn.Parameter
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize("name", ["subclasses", "experts", "transformer"])
def test_weights_factored_inside_their_module_train_compile_and_export(name):
    model, batch = MODELS[name]()
    compress(model.eval(), ratio=0.6, pivot=True)
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    expected, weights = output_of(model, batch), torch.randn(output_of(model, batch).shape)
    eager, traced = (
        torch.autograd.grad((run(**batch) * weights).sum(), list(model.parameters()))
        for run in (model, compiled)
    )
    torch.testing.assert_close(eager, traced, atol=1e-3, rtol=1e-3)
    exported = torch.export.export(model, (), batch).module()
    torch.testing.assert_close(exported(**batch), expected, atol=1e-4, rtol=0)


def test_to_dense_keeps_its_precision_under_autocast():
    layer = low.LowRankLinear(12, 10, 4)
    with torch.autocast("cpu"):
        dense = layer.to_dense()
    assert torch.equal(dense.weight, layer.to_dense().weight)


@pytest.mark.filterwarnings("ignore:(?s).*deprecated")
@pytest.mark.parametrize("kind", [low.LowRankLinear, low.PivotedLinear])
@pytest.mark.parametrize("bias", [True, False])
def test_dynamically_quantized_factors_become_dense(kind, bias):
    model, x = nn.Sequential(kind(32, 24, 8, bias)), torch.randn(4, 32)
    small, expected = torch.ao.quantization.quantize_dynamic(model, {nn.Linear}), model(x)
    for dense in (small[0].to_dense(), decompress(small)[0]):
        assert type(dense) is nn.Linear
        assert (dense(x) - expected).norm() < 0.03 * expected.norm()


def test_a_factor_of_bare_integers_is_read_with_its_scale():
    class Rounded(nn.Module):
        def __init__(self, layer):
            super().__init__()
            self.in_features, self.bias = layer.in_features, layer.bias
            self.weight = nn.Parameter((layer.weight * 100).round().to(torch.int8), False)

        def forward(self, x):
            return nn.functional.linear(x, self.weight / 100, self.bias)

    layer, x = low.LowRankLinear(12, 10, 4), torch.randn(3, 12)
    layer.first, layer.second = Rounded(layer.first), Rounded(layer.second)
    torch.testing.assert_close(layer.to_dense()(x), layer(x))
