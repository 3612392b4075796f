"""The refit: it helps on fresh inputs, never harms the held-out ones, or says why it cannot run."""

import copy

import pytest
import torch
from torch import nn

from torch_isvd import CompressionWarning, compress
from torch_isvd._compression.variants import with_other_tokens

from .models import MODELS, mlp, output_of
from .test_calibration import failing_backward


def network():
    layers = [part for layer in mlp(16, 64, 64, 64, 16) for part in (layer, nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def error(model, original, x):
    with torch.no_grad():
        exact = original(x).float()
        return float((model(x).float() - exact).square().sum() / exact.square().sum())


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float32, {}),
        (torch.float32, {"pivot": True}),
        (torch.float32, {"max_memory": 350_000}),
        (torch.bfloat16, {"pivot": True}),
        (torch.float16, {}),
    ],
)
def test_refit_helps_on_fresh_inputs(dtype, options):
    original, x = network().to(dtype), torch.randn(9, 256, 16, dtype=dtype)
    plain, refitted = copy.deepcopy(original), copy.deepcopy(original)
    compress(plain, ratio=0.3, calibration=x[:8].unbind(), **options)
    report = compress(refitted, ratio=0.3, calibration=iter(x[:8]), refit=True, **options)
    assert error(refitted, original, x[8]) < 0.9 * error(plain, original, x[8])
    held_out = [error(model, original, x[7]) for model in (plain, refitted)]
    assert report.refit_errors == pytest.approx(held_out, rel=1e-3)
    assert all(
        p.requires_grad and p.grad is None and p.dtype == dtype for p in refitted.parameters()
    )


@pytest.mark.parametrize(
    "name", ["gpt2", "mixtral", "whisper", "encoder", "subclasses", "convolutional"]
)
def test_refit_works_on_any_architecture(name):
    model, batch = MODELS[name]()
    original, plain = copy.deepcopy(model), copy.deepcopy(model)
    compress(plain, ratio=0.3, calibration=[batch] * 3, pivot=True)
    compress(model, ratio=0.3, calibration=[batch] * 3, pivot=True, refit=3)
    real = batch.get("attention_mask", torch.tensor(1)) == 1
    before, after = (
        (output_of(x, batch) - output_of(original, batch))[real] for x in (plain, model)
    )
    assert after.norm() < before.norm()


def test_refit_that_harms_the_held_out_batch_is_undone():
    """A linear layer's truncation is already the best for all its batches together."""
    model, x = mlp(32, 32), torch.randn(2, 200, 32) * torch.tensor([1, 30]).view(2, 1, 1)
    plain = copy.deepcopy(model)
    compress(plain, rank=8, calibration=x.unbind())
    with pytest.warns(CompressionWarning, match="undone"):
        compress(model, rank=8, calibration=x.unbind(), refit=True)
    assert torch.equal(model(x), plain(x))


@pytest.mark.parametrize(
    ("build", "batches", "message"),
    [
        (lambda: mlp(30, 30), 1, "two calibration batches"),
        (lambda: failing_backward(RuntimeError("no way")), 2, "no way"),
    ],
)
def test_refit_says_why_it_cannot_run(build, batches, message):
    with pytest.warns(CompressionWarning, match=message):
        report = compress(build(), rank=9, calibration=[torch.randn(99, 30)] * batches, refit=True)
    assert report.refit_errors is None
    assert report.ratio < 0.7


def test_text_is_varied_but_not_beside_other_inputs():
    generator = torch.Generator().manual_seed(0)
    model, ids = MODELS["llama"]()[0], torch.randint(60, (40, 50))
    (changed,), _ = with_other_tokens(model, ((ids,), {}), generator)
    special = (ids < 3) | (changed < 3)
    assert 0.04 < (changed != ids).float().mean() < 0.1
    assert torch.equal(changed[special], ids[special])
    with_picture = {"input_ids": ids, "pixel_values": torch.ones(3)}
    assert with_other_tokens(model, ((), with_picture), generator) is None
