"""Writing an adapter from factors in memory, with peft as the judge."""

import peft
import pytest
import torch
from safetensors.torch import load_file

from torch_isvd._models.lora.adapters import write_adapter

from .models import Mixed, changes, gpt2, loaded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def factors(outputs, rank, inputs):
    return torch.randn(outputs, rank), torch.randn(rank, inputs)


@pytest.mark.parametrize("pad", [False, True])
def test_each_kind_of_layer_gets_its_product(pad, tmp_path):
    given = {"embed": factors(12, 2, 40), "plane": factors(8, 3, 72), "head": factors(10, 1, 8)}
    write_adapter(tmp_path / "out", given | {"line": factors(12, 0, 36)}, model := Mixed(), pad=pad)
    found = changes(loaded(model, tmp_path / "out"))
    found["embed"] = found["embed"].T
    torch.testing.assert_close(found, {n: B @ A for n, (B, A) in given.items()}, check_dtype=False)
    saved = load_file(tmp_path / "out/adapter_model.safetensors")
    assert {len(x) for key, x in saved.items() if "_A" in key} == ({3} if pad else {1, 2, 3})


@pytest.mark.parametrize("auto", [peft.AutoPeftModel, peft.AutoPeftModelForCausalLM])
def test_auto_peft_finds_the_model_from_another_directory(auto, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gpt2().save_pretrained("base")
    name, (B, A) = "transformer.h.0.mlp.c_fc", factors(64, 2, 16)
    write_adapter(tmp_path / "out", {name: (B, A)}, type(gpt2()).from_pretrained("base"))
    monkeypatch.chdir(tmp_path / "out")
    found = changes(auto.from_pretrained(tmp_path / "out"))
    torch.testing.assert_close(found, {name: (B @ A).T}, check_dtype=False)
