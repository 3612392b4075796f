"""Which parameters of three dimensions are taken for stacks of experts."""

import pytest
import torch
from torch import nn

from torch_isvd import CompressionWarning, compress

from ..models import MODELS, mlp

pytestmark = pytest.mark.filterwarnings("error:only names suggest")


def with_table(count):
    model = type("Net", (nn.Sequential,), {})(*mlp(256, 256))
    model.num_experts, model.positions = 4, nn.Parameter(torch.randn(count, 50, 64))
    return model


def test_position_table_is_left_alone_unless_it_is_named():
    model = with_table(1)
    before = model.positions
    assert "name it in include" in compress(model, rank=8).layers[0].skipped
    assert model.positions is before
    assert compress(model, rank=8, include="positions").layers[0].rank == 8


def test_stack_known_only_by_names_warns():
    with pytest.warns(CompressionWarning, match="positions.*include.*exclude"):
        compress(with_table(4), rank=8)


@pytest.mark.parametrize("known_by", ["type", "use", "the caller"])
def test_known_stack_is_factored_quietly(known_by):
    model, batch = MODELS["mixtral" if known_by == "type" else "experts"]()
    options = {"type": {}, "use": {"calibration": [batch]}, "the caller": {"include": "stack"}}
    layers = compress(model, rank=4, **options[known_by]).layers
    assert {layer.rank for layer in layers if len(layer.shape) == 3} == {4}
