"""The single files of diffusers and kohya, with diffusers' loaders as the judge."""

import copy

import peft
import pytest
import torch
import transformers
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from ...cli.running import error_of
from .models import IDS, SIZES, adapted, least_error, nudged, report_of

diffusers = pytest.importorskip("diffusers")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

NAME = "pytorch_lora_weights.safetensors"
PIPELINE = diffusers.loaders.StableDiffusionLoraLoaderMixin


def unet():
    return diffusers.UNet2DConditionModel(
        block_out_channels=(8, 16),
        layers_per_block=1,
        norm_num_groups=4,
        attention_head_dim=2,
        cross_attention_dim=8,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
    )


def transformer():
    sizes = {"num_attention_heads": 2, "attention_head_dim": 4, "num_layers": 2, "sample_size": 8}
    return diffusers.SD3Transformer2DModel(
        **sizes,
        in_channels=4,
        joint_attention_dim=8,
        caption_projection_dim=8,
        pooled_projection_dim=8,
        pos_embed_max_size=8,
    )


@torch.no_grad()
def output_of(model):
    wave = torch.arange(256.0).sin()
    inputs = {"encoder_hidden_states": wave[:24].view(1, 3, 8), "timestep": torch.ones(1)}
    if isinstance(model, diffusers.SD3Transformer2DModel):
        inputs["pooled_projections"] = wave[None, :8]
    if model.config.get("num_class_embeds"):
        inputs["class_labels"] = torch.tensor([1])
    return model.eval()(wave.view(1, 4, 8, 8), **inputs).sample


def assert_same(found, expected):
    torch.testing.assert_close(output_of(found), output_of(expected), atol=1e-3, rtol=1e-3)


def loaded_as_a_pipeline_does(base, file):
    state, alphas, metadata = PIPELINE.lora_state_dict(
        file.parent, weight_name=file.name, return_lora_metadata=True
    )
    assert all("lora" in key for key in state)
    PIPELINE.load_lora_into_unet(state, alphas, model := copy.deepcopy(base), metadata=metadata)
    return model


def changes(model):
    return {
        name: layer.get_delta_weight(layer.active_adapters[0]).detach().flatten(1)
        for name, layer in model.named_modules()
        if isinstance(layer, peft.tuners.lora.LoraLayer)
    }


@pytest.mark.parametrize("build", [unet, transformer])
def test_whole_fine_tune_is_reproduced(build, extract, tmp_path):
    tuned = nudged(base := build(), "")
    report = extract(base, tuned, "--energy", 1, "--format", "diffusers")
    assert not report["left_out"]
    assert f"prefix={build.__name__!r}" in str(report["notes"])
    base.load_lora_adapter(tmp_path / "out", weight_name=NAME, prefix=build.__name__)
    assert_same(base, tuned)


@pytest.mark.parametrize("file_format", ["diffusers", "kohya"])
@pytest.mark.parametrize("flags", [("--rank", 3), ("--energy", 0.99999)])
def test_every_layer_of_a_unet_loads_in_a_pipeline(file_format, flags, extract, tmp_path):
    base, layers = unet(), (torch.nn.Linear, torch.nn.Conv2d)
    names = [name for name, x in base.named_modules() if isinstance(x, layers)]
    ranks = {"to_q": 1, "to_out.0": 2, "conv1": 2, "proj": 1}
    tuned = adapted(base, names, r=3, lora_alpha=1, rank_pattern=ranks).merge_and_unload()
    extract(base, tuned, *flags, "--format", file_format, output="a.safetensors")
    found = loaded_as_a_pipeline_does(base, tmp_path / "a.safetensors")
    assert changes(found).keys() == set(names)
    assert_same(found, tuned)


def test_embeddings_and_loose_parameters_are_reproduced(extract, tmp_path):
    base = diffusers.UNet2DConditionModel.from_config(unet().config, num_class_embeds=3)
    sizes = {"attention_head_dim": 4, "cross_attention_head_dim": 4, "cross_attention_dim": 8}
    sizes |= {"num_attention_heads": 2, "num_cross_attention_heads": 2, "caption_channels": 8}
    sana = diffusers.SanaTransformer2DModel(in_channels=4, num_layers=1, **sizes)
    for model, prefix in ((base, "unet"), (sana, "transformer")):
        tuned = nudged(model, "class_embedding.weight", "scale_shift_table", "to_q.weight")
        extract(model, tuned, "--rank", 16, "--format", "diffusers")
        model.load_lora_adapter(tmp_path / "out", weight_name=NAME, prefix=prefix)
        assert_same(model, tuned)


def test_model_without_a_loader_is_told_so(extract):
    base = diffusers.DiTTransformer2DModel(
        num_attention_heads=1, attention_head_dim=4, num_layers=1
    )
    report = extract(base, nudged(base, "to_q.weight"), "--rank", 1, "--format", "diffusers")
    assert "has no load_lora_adapter" in report["notes"][0]


def test_text_encoder_loads_in_a_pipeline(extract, tmp_path):
    base = transformers.CLIPTextModel(transformers.CLIPTextConfig(**SIZES))
    tuned = nudged(base, "v_proj.weight", "fc1.weight")
    extract(base, tuned, "--rank", 16, "--format", "diffusers", "--prefix", "text_encoder")
    state, alphas, metadata = PIPELINE.lora_state_dict(
        tmp_path / "out", weight_name=NAME, return_lora_metadata=True
    )
    PIPELINE.load_lora_into_text_encoder(state, alphas, base, metadata=metadata)
    torch.testing.assert_close(base(IDS)[0], tuned(IDS)[0], atol=1e-4, rtol=1e-4)


def test_peft_folder_for_a_diffusers_model(extract, tmp_path):
    extract(base := transformer(), tuned := nudged(base, "to_q.weight"), "--rank", 8)
    assert_same(peft.AutoPeftModel.from_pretrained(tmp_path / "out").base_model.model, tuned)


def test_resizing_what_a_model_saved(tmp_path):
    old = copy.deepcopy(base := transformer())
    config = {"r": 4, "lora_alpha": 9, "rank_pattern": {"to_v": 2}, "init_lora_weights": False}
    old.add_adapter(peft.LoraConfig(target_modules=["to_q", "to_v"], **config))
    old.save_lora_adapter(tmp_path / "in")
    report_of("resize-lora", tmp_path / "in", "--energy", 1, "-o", tmp_path / "out")
    base.load_lora_adapter(tmp_path / "out", weight_name=NAME, prefix=None)
    torch.testing.assert_close(changes(base), changes(old))


@pytest.mark.parametrize("form", ["kohya", "diffusers", "diffusers with settings", "old diffusers"])
def test_resizing_what_a_pipeline_loads(form, tmp_path):
    base, tensors, header = unet(), {}, {"ss_network_dim": "6", "sshs_model_hash": "0", "by": "me"}
    names = [f"mid_block.attentions.0.transformer_blocks.0.attn1.to_{x}" for x in "qv"]
    for name in names:
        stem, ends = f"unet.{name}", (".lora_A.weight", ".lora_B.weight")
        if form == "kohya":
            stem, ends = f"lora_{stem}".replace(".", "_"), (".lora_down.weight", ".lora_up.weight")
            tensors[f"{stem}.alpha"] = torch.tensor(1.5)
        elif form == "old diffusers":
            stem, ends = (
                stem.replace("attn1", "attn1.processor"),
                ("_lora.down.weight", "_lora.up.weight"),
            )
        tensors |= {stem + ends[0]: torch.randn(6, 16), stem + ends[1]: torch.randn(16, 6)}
    if form == "diffusers with settings":
        settings = {"r": 6, "lora_alpha": 2, "target_modules": names}
        PIPELINE.save_lora_weights(
            tmp_path,
            {key.removeprefix("unet."): x for key, x in tensors.items()},
            unet_lora_adapter_metadata=settings,
        )
    else:
        save_file(tensors, tmp_path / NAME, header)
    report_of("resize-lora", tmp_path / NAME, "--rank", 2, "-o", out := tmp_path / "b.safetensors")
    assert load_file(out).keys() == tensors.keys()
    before, after = (changes(loaded_as_a_pipeline_does(base, x)) for x in (tmp_path / NAME, out))
    for name in names:
        error = (after[name] - before[name]).norm() / before[name].norm()
        assert error.item() == pytest.approx(least_error(before[name], 2), rel=1e-3)
    if form == "kohya":
        sizes = {"ss_network_dim": "2", "ss_network_alpha": "2"}
        assert safe_open(out, "pt").metadata() == {"by": "me", "format": "pt"} | sizes


@pytest.mark.parametrize(
    ("edits", "output", "message"),
    [
        ({"a.lora_mid.weight": torch.ones(2, 2)}, "out", "not products of two factors"),
        ({"b.lora_up.weight": torch.ones(4, 2)}, "out", "only one of the two factors of b"),
        ({"a.lora_up.weight": torch.ones(4, 3)}, "out", "do not fit together"),
        ({"a.alpha": torch.ones(2)}, "out", "not one number"),
        ({"b.alpha": torch.ones(())}, "out", "no two factors that it would scale"),
        ({"a.alpha": torch.tensor(torch.nan)}, "out", "NaN"),
        ({}, "out.ckpt", "end its name in .safetensors"),
        ({}, NAME, "part of the input"),
        ({}, ".", "part of the input"),
    ],
)
def test_bad_files_write_nothing(edits, output, message, tmp_path):
    tensors = {"a.lora_down.weight": torch.ones(2, 4), "a.lora_up.weight": torch.ones(4, 2)}
    save_file(tensors | edits, tmp_path / NAME)
    assert message in error_of("resize-lora", tmp_path / NAME, "--rank", 1, "-o", tmp_path / output)
    assert [file.name for file in tmp_path.iterdir()] == [NAME]


def test_prefix_is_asked_for_and_not_guessed(tmp_path):
    for name in ("base", "tuned"):
        torch.save({"a.b.weight": torch.randn(4, 4)}, tmp_path / name)
    words = "extract-lora", tmp_path / "base", tmp_path / "tuned", "--rank", 2, "--format", "kohya"
    assert "--prefix" in error_of(*words, "-o", tmp_path / "out")
    report_of(*words, "-o", tmp_path / "out", "--prefix", "te")
    assert load_file(tmp_path / "out" / NAME)["lora_te_a_b.alpha"] == 2
