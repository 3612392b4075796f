"""`compress`: its optimum, its budget, and that it breaks no model."""

import copy
import json
import pickle

import pytest
import torch
from torch import nn

from testkit.matrices import decaying, exact_svd, power_law, product, randn
from torch_isvd import compress, decompress
from torch_isvd.nn import LowRankLinear

from .models import MODELS, count, mlp, output_of, weight_of


@pytest.mark.parametrize(("calibrated", "pivot"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("name", MODELS)
def test_model_computes_what_its_truncated_weights_would(name, calibrated, pivot):
    model, batch = MODELS[name]()
    reference, before = copy.deepcopy(model), count(model)
    report = compress(
        model, ratio=0.6, calibration=iter([batch]) if calibrated else None, pivot=pivot
    )
    assert report.ratio == pytest.approx(0.6, abs=0.02 if name == "experts" else 0.01)
    assert report.model_ratio < 0.75
    assert (report.parameters_before, report.parameters_after) == (before, count(model))
    assert all(module.training for module in model.modules())
    assert all(parameter.grad is None for parameter in model.parameters())
    assert all(torch.equal(model.get_buffer(key), x) for key, x in reference.named_buffers())
    for layer in (layer for layer in report.layers if layer.rank):
        weight_of(reference, layer.name).data = weight_of(model, layer.name).detach()
    torch.testing.assert_close(
        output_of(model, batch), output_of(reference, batch), atol=1e-3, rtol=0
    )
    if name == "gpt2":
        assert isinstance(model.transformer.h[0].mlp.c_fc, LowRankLinear)
        assert model.lm_head.weight is model.transformer.wte.weight
    expected = output_of(model, batch)
    torch.testing.assert_close(output_of(pickle.loads(pickle.dumps(model)), batch), expected)
    assert repr(decompress(model)) == repr(reference)
    reference.load_state_dict(model.state_dict())
    torch.testing.assert_close(output_of(reference, batch), expected, atol=1e-4, rtol=0)


def test_rank_and_energy_give_the_truncated_svd():
    model, W = mlp(60, 50, 2), decaying(50, 60, dtype=torch.float32)
    model[0].weight.data = W
    shares = (power_law(50) ** 2).cumsum(0) / (power_law(50) ** 2).sum()
    assert compress(copy.deepcopy(model), energy=0.95).layers[0].rank == (shares < 0.95).sum() + 1
    first, second = compress(model, rank=5).layers
    torch.testing.assert_close(
        model[0].weight, product(*exact_svd(W, 5)).float(), atol=1e-4, rtol=0
    )
    assert first.error == pytest.approx(float(1 - shares[4]) ** 0.5, rel=1e-3)
    assert "would not shrink" in second.skipped
    assert compress(model, rank=2, include="0").layers[0].skipped == "already factored"


@pytest.mark.parametrize("target", [{"rank": 6}, {"ratio": 0.3}])
@pytest.mark.parametrize("sizes", [(40, 30), (30, 70)])
@pytest.mark.parametrize("samples", [4, 12, 500])
def test_calibration_reaches_the_least_output_error(samples, sizes, target):
    model, x = mlp(*sizes), (randn(samples, sizes[0]) * power_law(sizes[0])).float()
    x[:, 1::5] = 0
    outputs = (x @ model[0].weight.T).detach()
    (layer,) = compress(model, **target, calibration=(part for part in x.split(3))).layers
    error = (model(x) - model[0].bias - outputs).norm().item() / outputs.norm()
    best = torch.linalg.svdvals(outputs)[layer.rank :].norm() / outputs.norm()
    assert error <= 1.01 * best + 1e-3
    assert layer.error == pytest.approx(float(error), abs=1e-3)


def test_budget_goes_to_the_layer_that_the_output_depends_on():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet, self.unused = (nn.Linear(64, 64) for _ in range(3))

        def forward(self, x):
            return self.loud(x) + 0.01 * self.quiet(x)

    loud, quiet, unused = compress(Branches(), ratio=0.4, calibration=[torch.randn(300, 64)]).layers
    assert loud.rank > unused.rank > quiet.rank
    assert (loud.calibrated, unused.calibrated) == (True, False)


def test_padding_is_ignored():
    (model, batch), results = MODELS["bert"](), []
    for filler in (3, 40):
        ids = batch["input_ids"].where(batch["attention_mask"] > 0, filler)
        own = copy.deepcopy(model)
        compress(own, rank=4, calibration=[(ids, batch["attention_mask"])], include="*.encoder")
        results.append(output_of(own, batch))
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    model, x = mlp(60, 50), torch.randn(20, 60)
    model[0].weight.data = product(*exact_svd(model[0].weight.data, 4)).float()
    expected = model(x)
    compress(model.to(dtype), ratio=0.3, calibration=[x.to(dtype)])
    torch.testing.assert_close(model(x.to(dtype)).float(), expected, atol=3e-2, rtol=0)


def test_unsafe_layers_are_skipped_with_the_reason_and_shared_ones_stay_shared():
    model = mlp(*[30] * 7).extend([nn.Embedding(30, 30, max_norm=1), *mlp(*[30] * 4)])
    for index, dtype in ((7, torch.int8), (8, torch.float8_e4m3fn)):
        model[index].weight = nn.Parameter((100 * model[index].weight).to(dtype), False)
    model[9].weight = nn.Parameter(torch.ones(100))
    model.append(model[0])
    model[2].weight = model[1].weight
    model[3].register_forward_hook(lambda *_: None)
    nn.utils.parametrizations.spectral_norm(model[4])
    model[5].weight.data[0, 0] = torch.nan
    before, report = list(model), compress(model, rank=3)
    reasons = ["tied", "tied", "hooks", "parametrization", "NaN", "max_norm"]
    reasons += ["int8", "float8", "flattened"]
    assert all(
        word in layer.skipped for word, layer in zip(reasons, report.layers[1:], strict=True)
    )
    assert list(model)[1:10] == before[1:10]
    assert isinstance(model[0], LowRankLinear)
    assert model[10] is model[0]
    assert "has hooks" in str(report)
    assert json.loads(json.dumps(report.to_dict()))["layers"][0]["rank"] == 3
    assert len(report.plot().axes[0].patches) == 10


def interrupted():
    yield torch.ones(2, 30)
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "exactly one"),
        ({"rank": 2, "ratio": 0.5}, ValueError, "exactly one"),
        ({"ratio": 1.5}, ValueError, "ratio.*1.5"),
        ({"ratio": 0.01}, ValueError, "out of reach"),
        ({"rank": 2, "include": ["0", "typo*"]}, ValueError, "include.*typo"),
        ({"rank": 2, "exclude": ["typo"]}, ValueError, "exclude.*typo"),
        ({"rank": 2, "refit": True}, ValueError, "needs calibration"),
        ({"rank": 2, "refit": -1}, ValueError, "refit"),
        ({"rank": 2, "multiple_of": 0}, ValueError, "multiple_of"),
        ({"rank": 2, "max_memory": 100}, MemoryError, "needs .* max_memory is 100"),
        ({"rank": 2, "calibration": []}, ValueError, "empty"),
        ({"rank": 2, "calibration": torch.ones(2, 30)}, TypeError, "in a list"),
        ({"rank": 2, "calibration": [torch.full((2, 30), torch.nan)]}, ValueError, "NaN"),
        ({"rank": 2, "calibration": [torch.ones(2, 7)]}, RuntimeError, "shapes"),
        ({"ratio": 0.5, "calibration": interrupted()}, KeyboardInterrupt, None),
    ],
)
def test_model_is_untouched_after_any_error(options, error, message):
    model = mlp(30, 30, 30)
    before = list(model)
    with pytest.raises(error, match=message):
        compress(model, **options)
    assert list(model) == before
    assert all(layer.training and not layer._forward_hooks for layer in model)


def test_model_compressed_in_inference_mode_still_trains():
    model, x = mlp(30, 30, 30), torch.randn(40, 30)
    with torch.inference_mode():
        compress(model, ratio=0.5, calibration=[x])
    model(x).sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in model.parameters())


@pytest.mark.parametrize("target", [{"rank": 5}, {"ratio": 0.6}, {"energy": 0.3}])
@pytest.mark.parametrize("pivot", [False, True])
def test_ranks_are_multiples(target, pivot):
    plain = compress(mlp(200, 300, 100, 200), **target, pivot=pivot)
    rounded = compress(mlp(200, 300, 100, 200), **target, pivot=pivot, multiple_of=4)
    assert all(layer.rank % 4 == 0 for layer in rounded.layers if layer.rank)
    assert rounded.ratio == pytest.approx(plain.ratio, abs=0.01 if "ratio" in target else 0.05)
    assert "ratio" in target or rounded.ratio >= plain.ratio
