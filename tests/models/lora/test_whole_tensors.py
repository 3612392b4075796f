"""Heads, new tokens, norms and biases in an extracted adapter, with peft as the judge."""

import copy

import peft
import pytest
import tokenizers
import torch
import transformers
from safetensors.torch import load_file

from .models import (
    SIZES,
    Mixed,
    assert_same,
    gpt2,
    llama,
    loaded,
    nudged,
    report_of,
    vit,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def bert():
    return transformers.BertForMaskedLM(transformers.BertConfig(**SIZES))


@pytest.mark.parametrize("build", [llama, gpt2, vit, bert])
@pytest.mark.parametrize("endings", [("",), ("bias", "norm.weight")])
def test_every_change_is_reproduced(build, endings, extract, tmp_path):
    tuned = nudged(base := build(), *endings)
    assert not extract(base, tuned, "--rank", 16)["left_out"]
    assert_same(peft.AutoPeftModel.from_pretrained(tmp_path / "out"), tuned)


def test_without_a_config_and_with_a_name_that_ends_another(tmp_path):
    base = Mixed()
    base.norm, base.last["norm"] = torch.nn.BatchNorm1d(3), torch.nn.LayerNorm(3)
    tuned = nudged(base, "bias", "head.weight")
    tuned.last.norm.bias.data = base.last.norm.bias.data
    for name, model in (("base", base), ("tuned", tuned)):
        torch.save(model.state_dict(), tmp_path / name)
    words = tmp_path / "base", tmp_path / "tuned", "-o", tmp_path / "out"
    report_of("extract-lora", *words, "--rank", 8)
    merged = loaded(base, tmp_path / "out").merge_and_unload()
    torch.testing.assert_close(merged.state_dict(), tuned.state_dict())


def test_saved_modules_can_be_disabled_and_overwriting_is_told(extract, tmp_path):
    report = extract(base := gpt2(), nudged(base, "ln_f.bias", "c_fc.weight"), "--rank", 2)
    assert "over the base" not in str(report["notes"])
    with (model := loaded(base, tmp_path / "out")).disable_adapter():
        assert_same(model, base)
    assert "over the base" in str(extract(base, nudged(base, "c_fc.bias"), "--rank", 2)["notes"])


@pytest.mark.parametrize("build", [bert, lambda: llama(tie_word_embeddings=True, pad_token_id=0)])
def test_new_head_in_place_of_the_old_one(build, extract, tmp_path):
    (base := build()).save_pretrained(tmp_path / "base")
    auto = transformers.AutoModelForSequenceClassification
    tuned = nudged(auto.from_pretrained(tmp_path / "base", num_labels=3), "weight")
    assert not extract(base, tuned, "--rank", 16)["left_out"]
    for auto in (peft.AutoPeftModel, peft.AutoPeftModelForSequenceClassification):
        assert_same(auto.from_pretrained(tmp_path / "out", num_labels=3), tuned)


def test_unchanged_head_is_there_for_the_class_of_its_task(extract, tmp_path):
    base = transformers.RobertaForSequenceClassification(transformers.RobertaConfig(**SIZES))
    extract(base, tuned := nudged(base, "value.weight"), "--rank", 16)
    auto = peft.AutoPeftModelForSequenceClassification
    assert_same(auto.from_pretrained(tmp_path / "out"), tuned)


@pytest.mark.parametrize("tied", [False, True])
def test_new_tokens_come_with_their_tokenizer(tied, extract, tmp_path):
    tuned = copy.deepcopy(base := llama(tie_word_embeddings=tied))
    tuned.resize_token_embeddings(43, mean_resizing=False)
    words = tokenizers.models.WordLevel({f"w{i}": i for i in range(43)}, unk_token="w0")
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(words))
    tokenizer.save_pretrained(tmp_path / "tuned")
    report = extract(base, tuned := nudged(tuned, "weight"), "--rank", 16)
    assert "resize_token_embeddings" in str(report["notes"])
    assert_same(peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "out"), tuned)


def test_other_files_beside_the_weights_stay_out_of_the_adapter(extract, tmp_path):
    (tmp_path / "tuned").mkdir()
    (tmp_path / "tuned/api_tokens.json").touch()
    extract(base := llama(), nudged(base, "weight"), "--rank", 2)
    assert not (tmp_path / "out/api_tokens.json").exists()


def test_excluded_part_of_a_saved_module_keeps_its_base_value(extract, tmp_path):
    tuned = nudged(base := gpt2(), "ln_f.weight", "ln_f.bias")
    extract(base, tuned, "--rank", 2, "--exclude", "*.ln_f.bias")
    tuned.transformer.ln_f.bias = base.transformer.ln_f.bias
    assert_same(loaded(base, tmp_path / "out"), tuned)


def test_factors_only(extract, tmp_path):
    report = extract(base := llama(), nudged(base, "weight"), "--rank", 2, "--factors-only")
    assert len(report["left_out"]) == 5
    assert all(".lora_" in key for key in load_file(tmp_path / "out/adapter_model.safetensors"))


def test_scale_of_a_quantized_weight_is_not_stored_without_it(tmp_path):
    for name, value in (("base", 1), ("tuned", 2)):
        state = {"a.weight": torch.full((4, 4), value, dtype=torch.int8)}
        state |= {"a.scale": torch.full((4,), value / 2), "b.weight": value * torch.eye(4)}
        torch.save(state, tmp_path / name)
    words = tmp_path / "base", tmp_path / "tuned", "-o", tmp_path / "out"
    report = report_of("extract-lora", *words, "--rank", 2)
    assert [x["name"] for x in report["left_out"]] == ["a.scale", "a.weight"]
