"""`torch-isvd resize-lora`, with peft as the judge."""

import json

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from ...cli.running import error_of
from .models import Mixed, adapted, changes, gpt2, least_error, llama, loaded, output_of, report_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def command(tmp_path):
    """Saves an adapter, and gives the words that resize it into `out`."""

    def prepare(model, **options):
        model.save_pretrained(tmp_path / "in", save_embedding_layers=False, **options)
        return "resize-lora", tmp_path / "in", "-o", tmp_path / "out"

    return prepare


@pytest.mark.parametrize(
    ("build", "targets", "settings"),
    [
        (Mixed, "embed|line|plane|head", {"lora_alpha": 20}),
        (gpt2, ["c_attn", "c_proj"], {"use_rslora": True}),
        (llama, "all-linear", {"rank_pattern": {"v_proj": 4}, "alpha_pattern": {"0.*up_proj": 3}}),
    ],
)
def test_error_is_the_least_possible(build, targets, settings, command, tmp_path):
    old = adapted(base := build(), targets, r=6, **settings)
    report = report_of(*command(old), "--rank", 2)
    before, after = changes(old), changes(loaded(base, tmp_path / "out"))
    least = {name: least_error(change, 2) for name, change in before.items()}
    errors = {name: float((after[name] - x).norm() / x.norm()) for name, x in before.items()}
    assert errors == pytest.approx(least, rel=1e-4)
    assert {x["name"]: x["error"] for x in report["layers"]} == pytest.approx(least, rel=1e-3)


def test_energy_takes_the_lowest_rank_that_keeps_it(command, tmp_path):
    old = adapted(base := llama(), "all-linear", r=8)
    ranks = {x["name"]: x["rank"] for x in report_of(*command(old), "--energy", 0.8)["layers"]}
    assert len(set(ranks.values())) > 1
    after = changes(loaded(base, tmp_path / "out"))
    for name, change in changes(old).items():
        error = (after[name] - change).norm() / change.norm()
        assert error**2 <= 0.2 < least_error(change, ranks[name] - 1) ** 2


@pytest.mark.parametrize(
    "settings", [{"use_dora": True}, {"lora_bias": True}, {"modules_to_save": ["lm_head"]}]
)
def test_everything_else_is_carried_over(settings, command, tmp_path):
    old = adapted(base := llama(attention_bias=True), ["v_proj"], r=3, lora_alpha=7, **settings)
    for parameter in old.parameters():
        parameter.data += 0.1 * parameter.requires_grad
    report_of(*command(old, safe_serialization=False), "--rank", 5)
    torch.testing.assert_close(output_of(loaded(base, tmp_path / "out")), output_of(old))


def test_untrained_adapter_in_half_precision(command, tmp_path):
    old = adapted(base := Mixed(), "head", r=4).bfloat16()
    nn.init.zeros_(old.head.lora_B.default.weight)
    assert report_of(*command(old), "--energy", 0.9)["layers"][0]["rank"] == 1
    assert not changes(loaded(base, tmp_path / "out"))["head"].any()
    saved = load_file(tmp_path / "out/adapter_model.safetensors")
    assert {tensor.dtype for tensor in saved.values()} == {torch.bfloat16}


def test_grouped_convolution_keeps_its_rank(command, tmp_path):
    old = adapted(base := nn.Sequential(nn.Conv1d(4, 6, 3, groups=2)), ["0"], r=4)
    with pytest.warns(UserWarning, match="keeps its rank"):
        report_of(*command(old), "--rank", 2)
    torch.testing.assert_close(loaded(base, tmp_path / "out")(x := torch.randn(1, 4, 5)), old(x))


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"peft_type": "IA3"}, "not LORA"),
        ({"init_lora_weights": "pissa"}, "changes the base model"),
        ({"target_parameters": ["experts"]}, "target_parameters"),
        ({"r": 5}, "do not fit the rank 5"),
        ({"r": float("inf")}, "bad rank, alpha or pattern"),
        ({"init_lora_weights": "Gaussian", "r": 5}, "do not fit"),  # peft takes any case.
        ({"rank_pattern": {"(": 2}}, "bad rank, alpha or pattern"),
    ],
)
def test_adapters_that_cannot_be_resized(edits, message, command, tmp_path):
    words = command(adapted(Mixed(), "head", r=4))
    config = tmp_path / "in/adapter_config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | edits))
    assert message in error_of(*words, "--rank", 2)
    assert not (tmp_path / "out").exists()
    assert "part of the input" in error_of(*words, "--rank", 2, "-o", tmp_path / "in")
