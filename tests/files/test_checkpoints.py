"""Checkpoints and model folders: what is read, and what is refused."""

import json

import pytest
import torch
import transformers
from safetensors.torch import save_file

from torch_isvd._files.checkpoints import Checkpoint, read_state
from torch_isvd._files.model_folders import is_transformers_folder, read_model

from .test_guards import memory_cap

STATE = {
    "10.weight": torch.arange(6.0).view(2, 3).bfloat16(),
    "2.weight": torch.ones(0, 3),
    "steps": torch.tensor(7),
}


def write_index(folder, shard):
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": {"x": shard}}))


@pytest.mark.parametrize(
    "write",
    [
        save_file,
        torch.save,
        lambda state, path: torch.save({"epoch": 1, "state_dict": state}, path),
        lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
    ],
)
def test_lazy_and_whole_reading_give_what_was_saved(write, tmp_path):
    write(STATE, tmp_path / "a")
    for state in (read_state(tmp_path / "a"), dict(Checkpoint(tmp_path / "a"))):
        torch.testing.assert_close(state, STATE, rtol=0, atol=0)
    assert list(Checkpoint(tmp_path / "a")) == ["2.weight", "10.weight", "steps"]


@pytest.mark.parametrize(
    "beside", [{}, {"optimizer": [torch.ones(9)]}, {"x": [[[[torch.ones(9)]]]]}]
)
def test_views_in_a_pytorch_file_are_read_from_their_own_bytes(beside, tmp_path):
    whole, wave = torch.randn(6, 4), torch.randn(3, dtype=torch.complex64)
    state = {"whole": whole, "part": whole[2:5], "turned": whole.T, "conjugate": wave.conj()}
    torch.save(beside | {"state_dict": state}, tmp_path / "a")
    checkpoint = Checkpoint(tmp_path / "a")
    torch.testing.assert_close(dict(checkpoint), state, rtol=0, atol=0)
    # A tensor that is read, and not mapped, leaves no pages behind. The deep list hides a storage.
    assert (checkpoint["part"] is not checkpoint["part"]) == ("x" not in beside)


@pytest.mark.parametrize("shard", ["../other", "{outside}/other", "link/other", "sub/../../other"])
def test_shard_outside_the_folder(shard, tmp_path):
    (tmp_path / "model/sub").mkdir(parents=True)
    (tmp_path / "model/link").symlink_to(tmp_path)
    save_file(STATE, tmp_path / "other")
    write_index(tmp_path / "model", shard.format(outside=tmp_path))
    for read in (read_state, read_model):
        with pytest.raises(ValueError, match="outside the model's folder"):
            read(tmp_path / "model")


def test_links_of_a_hub_cache_are_followed(tmp_path):
    (snapshot := tmp_path / "snapshots/main").mkdir(parents=True)
    (blobs := tmp_path / "blobs").mkdir()
    save_file(STATE, blobs / "1234")
    write_index(blobs, "part.safetensors")
    (snapshot / "part.safetensors").symlink_to("../../blobs/1234")
    (snapshot / "model.safetensors.index.json").symlink_to(blobs / "model.safetensors.index.json")
    assert read_state(snapshot).keys() == STATE.keys()


@pytest.mark.parametrize(("shard", "message"), [("gone", "gone, which is missing"), (3, "names")])
def test_bad_index(shard, message, tmp_path):
    write_index(tmp_path, shard)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_state(tmp_path)


def test_other_files_in_a_model_folder_are_not_its_weights(tmp_path):
    torch.save(STATE, tmp_path / "pytorch_model.bin")
    save_file({"x": torch.ones(1)}, tmp_path / "compressed.safetensors")
    (tmp_path / "config.json").write_text("{'written by': 'another program'}")
    assert read_state(tmp_path).keys() == STATE.keys()
    assert not is_transformers_folder(tmp_path)


@pytest.mark.filterwarnings("ignore")
def test_sparse_and_quantized_tensors_are_read_as_dense(tmp_path):
    eye = torch.eye(2)
    state = {"s": eye.to_sparse(), "q": torch.quantize_per_tensor(eye, 0.5, 0, torch.qint8)}
    torch.save(state, tmp_path / "a")
    torch.testing.assert_close(dict(Checkpoint(tmp_path / "a")), {"s": eye, "q": eye})


@pytest.fixture
def edited(tmp_path):
    """Saves a small model with these changes to its config.json."""

    def save(**changes):
        config = transformers.GPT2Config(vocab_size=20, n_embd=8, n_layer=1, n_head=2)
        transformers.GPT2Model(config).save_pretrained(tmp_path)
        settings = json.loads((tmp_path / "config.json").read_text())
        (tmp_path / "config.json").write_text(json.dumps(settings | changes))
        return tmp_path

    return save


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vocab_size": 10**9}, "describes 8,000,"),
        ({"n_layer": 10**9}, "too few weights"),
        ({"vocab_size": 21}, r"wte.weight is \(20, 8\) in the weights"),
    ],
)
def test_config_is_checked_against_the_weights(changes, message, edited):
    folder = edited(**changes)
    with memory_cap(), pytest.raises(ValueError, match=message):
        read_model(folder)


def test_missing_weights_warn(edited):
    with pytest.warns(UserWarning, match="random values"):
        read_model(edited(n_layer=2))


CODE = """
import pathlib, transformers
pathlib.Path({marker!r}).touch()
class OwnConfig(transformers.GPT2Config):
    model_type = "own"
class OwnModel(transformers.GPT2Model):
    config_class = OwnConfig
"""


def test_code_in_a_folder_runs_only_if_trusted(edited, tmp_path, monkeypatch):
    monkeypatch.setattr(transformers.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "c"))
    monkeypatch.syspath_prepend(tmp_path / "c")
    (tmp_path / "own.py").write_text(CODE.format(marker=str(marker := tmp_path / "ran")))
    classes = {"AutoConfig": "own.OwnConfig", "AutoModel": "own.OwnModel"}
    assert type(read_model(edited(auto_map=classes))) is transformers.GPT2Model
    folder = edited(auto_map=classes, model_type="own", architectures=["OwnModel"])
    with pytest.raises(ValueError, match="--trust-remote-code"):
        read_model(folder)
    assert not marker.exists()
    assert type(read_model(folder, trust_remote_code=True)).__name__ == "OwnModel"
