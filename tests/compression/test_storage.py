"""`save` and `load`."""

import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

from torch_isvd import compress, load, save

from .models import MODELS, convolutional, output_of

RELOAD = """
import sys, torch, torch_isvd
from tests.compression.models import MODELS, output_of
torch.set_num_threads(int(sys.argv[2]))
outputs = {}
for name, build in MODELS.items():
    model, batch = build()
    outputs[name] = output_of(torch_isvd.load(model, f"{sys.argv[1]}/{name}"), batch)
torch.save(outputs, f"{sys.argv[1]}/outputs")
"""


def test_outputs_are_identical_in_a_new_process(tmp_path):
    expected = {}
    for name, build in MODELS.items():
        model, batch = build()
        compress(model, ratio=0.5, calibration=[batch])
        save(model, tmp_path / name)
        expected[name] = output_of(model, batch)
    command = [sys.executable, "-c", RELOAD, tmp_path, str(torch.get_num_threads())]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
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
        path.read_bytes().replace(b'sion":"1"', b'sion":"2"')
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
