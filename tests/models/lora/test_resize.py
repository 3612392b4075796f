"""`torch-isvd resize-lora`, with peft as the judge."""

import copy
import json

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from torch import nn

from ...cli.running import error_of, run
from .models import (
    SIZES,
    Mixed,
    adapted,
    changes,
    gpt2,
    least_error,
    llama,
    loaded,
    nudged,
    output_of,
    report_of,
)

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


@pytest.mark.parametrize("start", ["mica", "nora"])
def test_starts_that_leave_the_base_alone(start, command, tmp_path):
    config = peft.LoraConfig(r=3, target_modules=["v_proj"], init_lora_weights=start)
    old = nudged(peft.get_peft_model(copy.deepcopy(base := llama()), config), "default.weight")
    report_of(*command(old), "--rank", 3)
    torch.testing.assert_close(output_of(loaded(base, tmp_path / "out")), output_of(old))


@pytest.mark.parametrize(
    ("flags", "ranks"),
    [
        (("--rank", 6), {4}),
        (("--energy", 1, "--pad"), {4}),
        (("--energy", 1), {2, 4}),
        (("--energy", 1, "--rank", 6), {2, 4}),
    ],
)
def test_ranks_are_padded_or_come_with_a_line(flags, ranks, command, tmp_path):
    old = adapted(base := llama(), ["q_proj", "v_proj"], r=4, rank_pattern={"v_proj": 2})
    assert ("llama.cpp" in run(*command(old), *flags)[1]) == (len(ranks) > 1)
    saved = load_file(tmp_path / "out/adapter_model.safetensors")
    assert {len(x) for key, x in saved.items() if "lora_A" in key} == ranks
    torch.testing.assert_close(output_of(loaded(base, tmp_path / "out")), output_of(old))


def test_mixed_ranks_load_under_older_key_names(command, tmp_path):
    vision = SIZES | {"image_size": 8, "patch_size": 4, "model_type": "clip_vision_model"}
    config = transformers.LlavaConfig(
        vision_config=vision, text_config=SIZES | {"model_type": "llama"}
    )
    base = transformers.LlavaForConditionalGeneration(config)
    old = adapted(base, ["q_proj"], r=4, lora_alpha=4)
    old.model.model.language_model.layers[0].self_attn.q_proj.lora_B.default.weight.data[:, 2:] = 0
    words = command(old)
    file, names = tmp_path / "in/adapter_model.safetensors", {}
    for key, tensor in load_file(file).items():
        key = key.replace("model.language_model.", "language_model.model.")
        names[key.replace("model.vision_tower.", "vision_tower.vision_model.")] = tensor
    save_file(names, file)
    before = changes(loaded(base, tmp_path / "in"))
    torch.testing.assert_close(before, changes(old))
    assert {x["rank"] for x in report_of(*words, "--energy", 1)["layers"]} == {2, 4}
    torch.testing.assert_close(changes(loaded(base, tmp_path / "out")), before, atol=1e-5, rtol=0)


def test_files_beside_the_adapter_are_copied(command, tmp_path):
    words = command(adapted(Mixed(), "head", r=4))
    (out := tmp_path / "out").mkdir()
    for name in ("tokenizer_config.json", "notes.txt", "README.md", "optimizer.pt"):
        (tmp_path / "in" / name).write_text("new")
    for name in ("tokenizer_config.json", "README.md"):
        (out / name).write_text("old")
    report_of(*words, "--rank", 2)
    texts = {x.name: x.read_text() for x in out.iterdir() if not x.name.startswith("adapter_")}
    assert texts == {"tokenizer_config.json": "new", "notes.txt": "new", "README.md": "old"}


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
        ({"use_qalora": True}, "use_qalora"),
        ({"r": 0}, "bad rank, alpha or pattern"),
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
