"""`save` and `load`."""

import json
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

from torch_isvd import compress, load, save

from ..models import MODELS, convolutional, count, mlp, output_of

RELOAD = """
import sys, torch, torch_isvd
from tests.models.models import MODELS, output_of
torch.set_num_threads(int(sys.argv[2]))
outputs = {}
for name, build in MODELS.items():
    model, batch = build()
    outputs[name] = output_of(torch_isvd.load(model, f"{sys.argv[1]}/{name}"), batch)
torch.save(outputs, f"{sys.argv[1]}/outputs")
"""


def test_outputs_are_identical_in_a_new_process(tmp_path):
    expected = {}
    for index, (name, build) in enumerate(MODELS.items()):
        model, batch = build()
        compress(model, ratio=0.5, calibration=[batch], pivot=index % 2 == 1)
        save(model, tmp_path / name)
        expected[name] = output_of(model, batch)
    command = [sys.executable, "-c", RELOAD, tmp_path, str(torch.get_num_threads())]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3])
    torch.testing.assert_close(torch.load(tmp_path / "outputs"), expected, atol=0, rtol=0)


def test_version_1_file_opens():
    """The file is kept for good. Each weight is the outer product of 1, 2, 3, … with itself."""
    layers = [nn.Embedding(6, 4), nn.Conv1d(4, 6, 3, groups=2), nn.Linear(5, 4), nn.Linear(2, 2)]
    model = load(
        nn.ModuleList([*layers, layers[-1]]), Path(__file__).with_name("version1.safetensors")
    )
    for layer in model:
        weight = layer.weight.flatten(1)
        torch.testing.assert_close(
            weight, torch.outer(*(torch.arange(1.0, n + 1) for n in weight.shape))
        )
    assert [getattr(layer, "rank", None) for layer in model] == [1, 1, 1, None, None]
    assert model[2].bias.tolist() == [0, 1, 2, 3]


@pytest.fixture
def saved(tmp_path):
    model = convolutional()
    compress(model, rank=2)
    save(model, tmp_path / "model")
    return tmp_path / "model"


DAMAGE = {
    "cut off": lambda path, model: path.write_bytes(path.read_bytes()[:-5]),
    "newer": lambda path, model: path.write_bytes(
        path.read_bytes().replace(b'sion":"1"', b'sion":"3"')
    ),
    "not written by": lambda path, model: safetensors.torch.save_file(model.state_dict(), path),
    "the file has no 8.weight": lambda path, model: model.append(nn.Linear(10, 2)),
    "the model has no 7": lambda path, model: model.pop(7),
    "in the file and": lambda path, model: model.add_module("7", nn.Linear(128, 11)),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_bad_file_or_architecture_leaves_the_model_alone(saved, message):
    model = convolutional()
    DAMAGE[message](saved, model)
    layers, state = list(model), {name: x.clone() for name, x in model.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        load(model, saved)
    assert list(model) == layers
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)


def test_failed_write_keeps_the_old_file(saved, monkeypatch):
    def fail(tensors, path, metadata):
        Path(path).write_bytes(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(safetensors.torch, "save_file", fail)
    with pytest.raises(OSError, match="disk full"):
        save(convolutional(), saved)
    assert [file.read_bytes() for file in saved.parent.iterdir()] == [before]


def metadata_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()


@pytest.mark.parametrize(
    ("name", "pivot", "version"),
    [("llama", False, "1"), ("gpt2", True, "2"), ("falcon", False, "2")],
)
def test_file_is_as_documented_and_of_the_oldest_version_that_holds_it(
    name, pivot, version, tmp_path
):
    model, path = MODELS[name]()[0], tmp_path / "model"
    compress(model, rank=4, pivot=pivot)
    save(model, path)
    metadata, tensors = metadata_of(path), safetensors.torch.load_file(path)
    assert metadata["format_version"] == version
    pivoted = json.loads(metadata.get("pivoted", "{}"))
    assert bool(pivoted) == pivot
    for key, shape in json.loads(metadata["factored"]).items():
        if key in pivoted:
            rows, others, order = (
                tensors[f"{key}.{x}"][0] for x in ("pivots", "coefficients", "order")
            )
            weight = torch.cat([rows, others @ rows])[order]
            weight = weight.T if pivoted[key] == "columns" else weight
        else:
            weight = tensors[f"{key}.left"] @ tensors[f"{key}.right"]
        layer = model.get_submodule(key.removesuffix(".weight"))
        torch.testing.assert_close(weight.reshape(shape), layer.weight)


@pytest.mark.parametrize("name", ["gpt2", "gemma3", "mixtral", "convolutional", "transformer"])
def test_load_fills_a_model_on_the_meta_device(name, tmp_path):
    model, batch = MODELS[name]()
    compress(model, ratio=0.6, pivot=True)
    save(model, tmp_path / "model")
    with torch.device("meta"):
        empty = MODELS[name]()[0]
    assert torch.equal(output_of(load(empty, tmp_path / "model"), batch), output_of(model, batch))
    assert count(empty) == count(model)


def test_meta_buffer_that_no_file_holds_is_refused(saved):
    model = convolutional()
    model.register_buffer("table", torch.empty(3, device="meta"), persistent=False)
    with pytest.raises(ValueError, match=r"table.*init_empty_weights"):
        load(model, saved)
    assert type(model[0]) is nn.Conv2d


def test_extra_state_is_loaded(tmp_path):
    class Counter(nn.Module):
        steps = 0

        def get_extra_state(self):
            return torch.tensor(self.steps)

        def set_extra_state(self, state):
            self.steps = int(state)

    (model := Counter()).steps = 5
    save(model, tmp_path / "model")
    assert load(Counter(), tmp_path / "model").steps == 5


def test_compiled_models_and_other_memory_formats(tmp_path):
    (model, batch), other = MODELS["convolutional"](), convolutional()
    compress(model, rank=2), compress(other, rank=2)
    expected = output_of(model, batch)
    model[7] = torch.compile(model[7], backend="eager")
    save(torch.compile(model, backend="eager"), tmp_path / "model")
    load(torch.compile(other.to(memory_format=torch.channels_last)), tmp_path / "model")
    for loaded in (other, load(convolutional(), tmp_path / "model")):
        torch.testing.assert_close(output_of(loaded, batch), expected)


def _huge(tensors, metadata):
    """A terabyte, were it multiplied out."""
    tensors |= {"0.weight.left": torch.ones(1, 2**19, 1), "0.weight.right": torch.ones(1, 1, 2**19)}
    metadata |= {"factored": json.dumps({"0.weight": [2**19, 2**19]}), "pivoted": "{}"}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (_huge, "does not match"),
        (lambda tensors, _: tensors["0.weight.order"].zero_(), "not a permutation"),
        (lambda tensors, _: tensors.pop("0.weight.pivots"), "lacks '0.weight.pivots'"),
        (lambda tensors, _: tensors.update({"0.weight.pivots": torch.ones(3)}), "do not fit"),
        (lambda _, metadata: metadata.update(factored='{"0.weight": [-20, -30]}'), "of shape"),
        (lambda _, metadata: metadata.update(factored="[]"), "damaged"),
        (lambda _, metadata: metadata.update(aliases="{"), "damaged"),
        (lambda _, metadata: metadata.update(format_version="²"), "no format version"),
    ],
)
def test_header_is_checked_before_anything_is_built(damage, message, tmp_path):
    compress(model := mlp(30, 20), rank=3, pivot=True)
    save(model, path := tmp_path / "model")
    tensors, metadata = safetensors.torch.load(path.read_bytes()), metadata_of(path)
    damage(tensors, metadata)
    safetensors.torch.save_file(tensors, path, metadata)
    with pytest.raises(ValueError, match=message):
        load(mlp(30, 20), path)


def test_a_dense_layer_named_first_is_not_taken_for_a_quantized_factor(tmp_path):
    def build():
        return nn.Sequential(OrderedDict(first=nn.LayerNorm(30), last=nn.Linear(30, 20)))

    compress(model := build(), rank=2)
    safetensors.torch.save_file(model.state_dict(), path := tmp_path / "model.safetensors")
    assert torch.equal(load(build(), path)(x := torch.randn(3, 30)), model(x))
