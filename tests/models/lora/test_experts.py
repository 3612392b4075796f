"""Adapters for mixtures of experts, with peft as the judge."""

import json

import peft
import pytest
import torch
import transformers
from safetensors.torch import save_file

from .models import SIZES, adapted, assert_same, changes, loaded, nudged, report_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MIXTURE = SIZES | {"num_key_value_heads": 2, "num_experts_per_tok": 2}


def qwen():
    sizes = {"num_experts": 3, "moe_intermediate_size": 12, "shared_expert_intermediate_size": 12}
    return transformers.Qwen2MoeForCausalLM(transformers.Qwen2MoeConfig(**MIXTURE, **sizes))


def mixtral():  # Its files have other names than its layers.
    return transformers.MixtralForCausalLM(transformers.MixtralConfig(**MIXTURE))


def gpt_oss():  # Its experts are stored stacked and transposed, and have biases.
    config = transformers.GptOssConfig(**MIXTURE, num_local_experts=3, head_dim=8)
    return transformers.GptOssForCausalLM(config)


@pytest.mark.parametrize("build", [qwen, mixtral, gpt_oss])
@pytest.mark.parametrize("endings", [("",), ("experts.gate_up_proj",)])
def test_extraction_reproduces_the_experts(build, endings, extract, tmp_path):
    tuned = nudged(base := build(), *endings)
    report = extract(base, tuned, "--energy", 1)
    assert not report["left_out"]
    assert any("experts" in layer["kind"] for layer in report["layers"])
    assert_same(peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "out"), tuned)


def test_stacked_experts_get_the_least_possible_error(tmp_path):
    parameters = ["experts.gate_up_proj", "experts.down_proj"]
    patterns = {"rank_pattern": {"gate_up_proj": 6}, "alpha_pattern": {"gate_up_proj": 3}}
    old = adapted(base := qwen(), ["q_proj"], r=4, target_parameters=parameters, **patterns)
    old.save_pretrained(tmp_path / "in")
    report = report_of("resize-lora", tmp_path / "in", "--rank", 2, "-o", tmp_path / "out")
    before, after = changes(old), changes(loaded(base, tmp_path / "out"))
    assert [layer["kind"] for layer in report["layers"]].count("experts") == 4
    for layer in report["layers"]:
        whole = old.base_model.model.get_submodule(layer["name"]).get_delta_weight("default")
        least = (torch.linalg.svdvals(whole)[..., 2:].norm() / whole.norm()).item()
        error = (after[layer["name"]] - before[layer["name"]]).norm() / whole.norm()
        assert (error.item(), layer["error"]) == pytest.approx((least, least), rel=1e-3)


@pytest.mark.parametrize("stacked_by_peft", [False, True])
def test_separate_experts_of_mixed_ranks_load(stacked_by_peft, tmp_path):
    shapes, tensors = {"gate_proj": (12, 16), "up_proj": (12, 16), "down_proj": (16, 12)}, {}
    for layer in range(2):
        for used, expert in enumerate(["experts.0", "experts.1", "experts.2", "shared_expert"]):
            for name, (outputs, inputs) in shapes.items():
                stem = f"base_model.model.model.layers.{layer}.mlp.{expert}.{name}"
                tensors[f"{stem}.lora_A.weight"] = torch.randn(4, inputs) / 4
                tensors[f"{stem}.lora_B.weight"] = torch.randn(outputs, 4) * (
                    torch.arange(4) < used
                )
    (source := tmp_path / "in").mkdir()
    save_file(tensors, source / "adapter_model.safetensors")
    settings = {"peft_type": "LORA", "r": 4, "lora_alpha": 2, "target_modules": list(shapes)}
    (source / "adapter_config.json").write_text(json.dumps(settings))
    old = loaded(base := qwen(), source)
    if stacked_by_peft:
        old.save_pretrained(source)
    report = report_of("resize-lora", source, "--energy", 1, "-o", tmp_path / "out")
    assert "stacks experts" in report["notes"][0]
    assert_same(loaded(base, tmp_path / "out"), old)


@pytest.mark.parametrize("saved_by_peft", [False, True])
def test_routers_of_mixed_ranks_load(saved_by_peft, tmp_path):
    old = adapted(base := qwen(), [], r=2, target_parameters=["gate.weight"])
    old.model.model.layers[0].mlp.gate.lora_B.default.weight.data[:, 1] = 0
    old.save_pretrained(source := tmp_path / "in")
    if not saved_by_peft:  # As when the router was a linear layer.
        settings = {"peft_type": "LORA", "r": 2, "target_modules": ["gate"]}
        (source / "adapter_config.json").write_text(json.dumps(settings))
    report = report_of("resize-lora", source, "--energy", 1, "-o", tmp_path / "out")
    assert [layer["rank"] for layer in report["layers"]] == [1, 2]
    assert_same(loaded(base, tmp_path / "out"), old)
