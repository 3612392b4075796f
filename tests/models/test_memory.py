"""`max_memory`: it is kept, and changes nothing but the time."""

import copy
import functools
import tempfile
import warnings
import weakref

import accelerate
import pytest
import torch

from testkit.memory import peak_bytes
from torch_isvd import CompressionWarning, compress

from .models import MODELS, mlp, output_of


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield
    assert not list(tmp_path.glob("torch_isvd*"))


def refilled(batches):
    """A one-shot generator that uses the same tensor for every batch."""
    buffer = torch.empty_like(batches[0])
    for batch in batches:
        yield buffer.copy_(batch)


@pytest.mark.parametrize("pivot", [False, True])
def test_limit_is_kept_and_gives_the_same_model(pivot):
    model, batches = mlp(*[64, 128] * 15), torch.randn(3, 8, 64).unbind()
    tight, limit = copy.deepcopy(model), 450_000
    options = {"ratio": 0.6, "pivot": pivot}
    roomy = peak_bytes(lambda: compress(model, calibration=batches, **options))
    # The profiler does not see the dense weights go, so it counts their factors as growth.
    factors = sum(parameter.nbytes for parameter in model.parameters())
    peak = peak_bytes(
        lambda: compress(tight, calibration=refilled(batches), max_memory=limit, **options)
    )
    assert peak < limit + factors < roomy
    torch.testing.assert_close(tight.state_dict(), model.state_dict())


def test_calibration_does_not_gather_the_weights_of_an_offloaded_model(tmp_path):
    model, batches = mlp(*[16, 2000] * 12), [torch.randn(2, 16)]
    weights = sum(parameter.nbytes for parameter in model.parameters())
    expected = compress(copy.deepcopy(model), ratio=0.5, calibration=batches)
    accelerate.disk_offload(model, tmp_path, "cpu")
    fetched, alive = [], []

    def post_forward(hook, layer, output):
        fetched.append(weakref.ref(layer.weight.untyped_storage()))
        alive.append(sum(storage().nbytes() for storage in fetched if storage() is not None))
        return type(hook).post_forward(hook, layer, output)

    for layer in model:
        layer._hf_hook.post_forward = functools.partial(post_forward, layer._hf_hook)
    report = compress(model, ratio=0.5, calibration=batches)
    assert 0 < max(alive) < weights / 10
    assert [x.rank for x in report.layers] == [x.rank for x in expected.layers]
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_without_calibration_a_tight_limit_gives_as_good_a_model():
    model = mlp(40, 2000)
    tight = copy.deepcopy(model)
    error = compress(model, rank=10).layers[0].error
    assert compress(tight, rank=10, max_memory=400_000).layers[0].error == pytest.approx(
        error, 1e-2
    )
    assert (tight[0].weight - model[0].weight).norm() < 0.5 * model[0].weight.norm()


@pytest.mark.parametrize("max_memory", [None, 700_000])
@pytest.mark.parametrize("name", ["mixtral", "falcon"])
def test_a_failure_after_the_layers_were_replaced_puts_them_back(name, max_memory):
    model, batch = MODELS[name]()
    before, layout = output_of(model, batch), list(model.state_dict())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the relative error", CompressionWarning)
        with pytest.raises(CompressionWarning):
            compress(model, rank=1, calibration=[batch], max_memory=max_memory)
    assert list(model.state_dict()) == layout
    assert torch.equal(output_of(model, batch), before)
    assert all(parameter.requires_grad for parameter in model.parameters())
