"""The factored layers against dense ones."""

import pytest
import torch
from torch import nn

from torch_isvd import nn as low

from ..matrices import exact_svd, product

CASES = [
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
    for variant in (layer, layer.to_dense(), compiled, torch.export.export(layer, (x,)).module()):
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
