"""`torch-isvd extract-lora`, with peft as the judge."""

import copy
import weakref
from unittest import mock

import pytest
import torch
from safetensors.torch import save_file

from torch_isvd._files.checkpoints import Checkpoint

from ...cli.running import error_of, run
from .models import (
    Mixed,
    adapted,
    assert_same,
    changes,
    gpt2,
    least_error,
    llama,
    loaded,
    nudged,
    output_of,
    report_of,
    vit,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def as_shards(model, path):
    model.save_pretrained(path, max_shard_size="6kB")
    assert len(list(path.glob("*.safetensors"))) > 1


def as_state_dict(model, path):
    torch.save(model.state_dict(), path)


@pytest.fixture
def command(tmp_path):
    """Saves two models, and gives the words that extract their difference into `out`."""

    def prepare(base, tuned, save=as_state_dict):
        save(base, tmp_path / "base")
        save(tuned, tmp_path / "tuned")
        return "extract-lora", tmp_path / "base", tmp_path / "tuned", "-o", tmp_path / "out"

    return prepare


@pytest.mark.parametrize(
    ("build", "targets", "save"),
    [
        (llama, ["q_proj", "down_proj", "embed_tokens", "lm_head"], as_shards),
        (gpt2, ["c_attn", "c_proj", "wpe"], as_shards),
        (gpt2, ["c_attn", "c_proj", "wpe"], as_state_dict),
        (vit, r".*(projection|query|q_proj|dense|fc1)", as_shards),
        (Mixed, "embed|line|plane|head", as_state_dict),
    ],
)
def test_model_tuned_at_a_rank_is_reproduced(build, targets, save, command, tmp_path):
    base = build()
    names = changes(tuning := adapted(base, targets, r=3, lora_alpha=5)).keys()
    report = report_of(*command(base, tuned := tuning.merge_and_unload(), save), "--rank", 3)
    assert {layer["name"] for layer in report["layers"]} == names
    assert not report["left_out"]
    assert (output_of(base) - output_of(tuned)).abs().max() > 0.01
    result = loaded(base, tmp_path / "out")
    assert_same(result, tuned)


def test_energy_finds_each_rank_through_older_names(command, tmp_path):
    def save(model, path):  # The base as GPT-2 was published: without a prefix, with its masks.
        model.save_pretrained(path)
        if path.name == "base":
            masks = {"h.0.attn.bias": torch.ones(1, 1, 16, 16)}
            save_file(model.transformer.state_dict() | masks, path / "model.safetensors")

    tuned = adapted(base := gpt2(), ["c_attn", "c_fc"], r=4, rank_pattern={"c_fc": 2})
    words = command(base, tuned := tuned.merge_and_unload(), save)
    assert [x["rank"] for x in report_of(*words, "--energy", 0.9999)["layers"]] == [4, 2, 4, 2]
    torch.testing.assert_close(output_of(loaded(base, tmp_path / "out")), output_of(tuned))


def test_change_to_a_tied_embedding_reaches_the_head(command, tmp_path):
    tuned = nudged(base := llama(tie_word_embeddings=True), "embed_tokens.weight")
    with pytest.warns(UserWarning, match="lm_head.weight is tied"):
        report_of(*command(base, tuned, as_shards), "--rank", 16)
    torch.testing.assert_close(output_of(loaded(base, tmp_path / "out")), output_of(tuned))


def test_losses_and_what_is_left_out_are_reported(command, tmp_path):
    tuned = nudged(base := Mixed(), "line.weight", "line.bias", "plane.weight")
    words = *command(base, tuned), "--rank", 2, "--exclude", "plane", "--factors-only"
    with pytest.warns(UserWarning, match="leaves out 2 changed tensors"):
        report = report_of(*words)
    change = (tuned.line.weight - base.line.weight).detach().double().flatten(1)
    error = (changes(loaded(base, tmp_path / "out"))["line"] - change).norm() / change.norm()
    assert float(error) == pytest.approx(least_error(change, 2), rel=1e-3)
    assert [layer["error"] for layer in report["layers"]] == pytest.approx([float(error)], rel=1e-3)
    reasons = {x["name"]: x["reason"][:12] for x in report["left_out"]}
    assert reasons == {"line.bias": "not a matrix", "plane.weight": "not selected"}
    assert all(text in run(*words)[1] for text in (f"{error:.3f}", "line.bias"))


def test_rounding_to_half_precision_is_no_change(command):
    tuned = nudged(base := Mixed(), "line.weight").bfloat16()
    report = report_of(*command(base, tuned), "--rank", 2)
    assert ([x["name"] for x in report["layers"]], report["left_out"]) == (["line"], [])


def test_change_finer_than_the_base_precision_is_kept(command):
    tuned = copy.deepcopy(base := Mixed().bfloat16()).float()
    tuned.head.weight.data *= 1.0001
    assert [x["name"] for x in report_of(*command(base, tuned), "--rank", 2)["layers"]] == ["head"]


@pytest.mark.parametrize(
    ("size", "flags", "amount"),
    [
        (3e-6, ("--rank", 2), "mostly"),
        (1e-4, ("--energy", 0.999), "partly"),
        (1e-2, ("--energy", 0.99), None),
    ],
)
@pytest.mark.parametrize("stored", [torch.bfloat16, torch.float32])
def test_rounding_to_bfloat16_is_told_from_the_change(size, flags, amount, stored, command):
    tuned = copy.deepcopy(base := torch.nn.Sequential(torch.nn.Linear(200, 200, bias=False)))
    exact = tuned[0].weight.data = base[0].weight + size * torch.randn(200, 2) @ torch.randn(2, 200)
    rounded = tuned.bfloat16().to(stored)[0].weight.float()
    share = (rounded - exact).square().sum() / (rounded - base[0].weight).square().sum()
    report = report_of(*command(base, tuned), *flags)
    assert report["layers"][0]["rounding"] == pytest.approx(share.item(), rel=0.2)
    said = [note.split(" rounding to bfloat16")[0].split()[-1] for note in report["notes"]]
    assert said == ([amount] if amount else [])


def test_bin_checkpoint_is_unpickled_once(command, monkeypatch):
    def save(model, path):
        model.config.architectures = [type(model).__name__]
        model.config.save_pretrained(path)
        torch.save(model.state_dict(), path / "pytorch_model.bin")

    words = command(base := llama(), nudged(base, "q_proj.weight"), save)
    with mock.patch("torch.load", wraps=torch.load) as load:
        assert len(report_of(*words, "--rank", 2)["layers"]) == 2
    assert load.call_count == 2


def test_kind_can_be_stated(command, tmp_path):
    base = torch.nn.Sequential(torch.nn.Embedding(40, 4))
    with pytest.warns(UserWarning, match="told from its name"):
        report_of(*command(base, tuned := nudged(base, "weight")), "--rank", 4, "--embedding", "0")
    torch.testing.assert_close(output_of(loaded(base, tmp_path / "out")), output_of(tuned))


def test_few_tensors_are_in_memory_at_once(command, monkeypatch):
    words = command(base := llama(), nudged(base, "weight"), as_shards)
    read, tensors, counts = Checkpoint.__getitem__, [], []

    def counting(checkpoint, name):
        tensors.append(weakref.ref(tensor := read(checkpoint, name)))
        counts.append(sum(reference() is not None for reference in tensors))
        return tensor

    monkeypatch.setattr(Checkpoint, "__getitem__", counting)
    report_of(*words, "--rank", 2, "--factors-only")
    assert len(counts) == 2 * len(base.state_dict())
    assert max(counts) <= 4


@pytest.mark.parametrize(
    ("tune", "message"),
    [
        (lambda base: llama(num_hidden_layers=1), "layers.1.input_layernorm.weight is only in"),
        (lambda base: llama(intermediate_size=8), "is (16, 24) in the base checkpoint and (16, 8)"),
        (lambda base: llama(mlp_bias=True), "down_proj.bias is only in the tuned"),
        (lambda base: base, "same weights"),
        (lambda base: nudged(base, "model.norm.weight"), "none of the 1 changes"),
    ],
)
def test_mismatches_write_nothing(tune, message, command, tmp_path):
    base = llama()
    assert message in error_of(*command(base, tune(base), as_shards), "--rank", 2, "--factors-only")
    assert not (tmp_path / "out").exists()


def test_bad_arguments_and_values(command, tmp_path):
    tuned = nudged(base := llama(), "weight")
    tuned.lm_head.weight.data[0, 0] = torch.nan
    words = command(base, tuned, as_shards)
    assert "lm_head.weight has NaN" in error_of(*words, "--rank", 2)
    assert "--rank, --energy or both" in error_of(*words)
    assert "at most 1" in error_of(*words, "--energy", 95)
    assert "part of the input" in error_of(*words, "--rank", 2, "-o", tmp_path / "tuned")
    files = [path / "model.safetensors.index.json" for path in words[1:3]]
    assert "holds a model" in error_of("extract-lora", *files, "--rank", 2, "-o", words[2])
    assert "has several files" in error_of("resize-lora", files[0], *words[3:], "--rank", 2)
    adapted(base, ["q_proj"]).save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    assert "is an adapter" in error_of(*words[:2], tmp_path / "adapter", *words[3:], "--rank", 2)
