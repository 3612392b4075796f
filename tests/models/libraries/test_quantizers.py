"""Compressed models whose factors bitsandbytes or torchao quantizes."""

import copy
import warnings
from unittest import mock

import peft
import pytest
import safetensors.torch
import torch
import transformers as hf
from torch import nn

from testkit.matrices import relative_error
from torch_isvd import CompressionWarning, compress, decompress, load, save
from torch_isvd.nn import LowRankLinear, PivotedLinear

IDS = torch.arange(3, 27).view(2, 12)
SIZES = {"hidden_size": 128, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 64}
# How far each may move the logits. Rounding one factor costs about 0.1 in 4 bits and 0.007 in 8.
TOLERANCES = {"bitsandbytes-4": 0.25, "bitsandbytes-8": 0.03, "torchao-4": 0.25, "torchao-8": 0.03}


def recipe(name, skipped=None):
    library = pytest.importorskip(name[:-2].replace("torchao", "torchao.quantization"))
    if name == "bitsandbytes-4":
        options = {"bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True}
        return hf.BitsAndBytesConfig(load_in_4bit=True, llm_int8_skip_modules=skipped, **options)
    if name == "bitsandbytes-8":
        return hf.BitsAndBytesConfig(load_in_8bit=True, llm_int8_skip_modules=skipped)
    if name == "torchao-4":
        config = library.IntxWeightOnlyConfig(torch.int4, library.PerGroup(32))
        return hf.TorchAoConfig(config, modules_to_not_convert=skipped)
    return hf.TorchAoConfig(library.Int8WeightOnlyConfig(version=2), modules_to_not_convert=skipped)


def saved(folder, family="llama", **options):
    if family == "llama":
        model = hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES, intermediate_size=192))
    else:
        model = hf.GPT2LMHeadModel(hf.GPT2Config(**SIZES, n_positions=16))
        for layer in model.modules():
            if isinstance(layer, hf.Conv1D):
                nn.init.normal_(layer.bias, std=0.05)
    compress(model.eval(), **options)
    model.save_pretrained(folder)
    return model


def quantized(folder, config=None, **options):
    options |= {"quantization_config": config} if config else {}
    return hf.AutoModelForCausalLM.from_pretrained(folder, device_map="cpu", **options)


def logits(model):
    with torch.no_grad():
        return model(IDS).logits.float()


def quantized_layers(model):
    layers = ((name, x) for name, x in model.named_modules() if isinstance(x, LowRankLinear))
    return {name.rpartition(".")[2] for name, x in layers if x.has_quantized_factors()}


@pytest.mark.filterwarnings("ignore:.*were pivoted", "ignore:.*do not fill")
@pytest.mark.parametrize("name", TOLERANCES)
@pytest.mark.parametrize(
    ("family", "rank", "pivot"), [("llama", 32, False), ("llama", 37, True), ("gpt2", 21, True)]
)
def test_quantized_on_loading_saved_and_reloaded(name, family, rank, pivot, tmp_path):
    model = saved(tmp_path, family, rank=rank, pivot=pivot)
    small = quantized(tmp_path, recipe(name))
    assert quantized_layers(small) >= (
        {"q_proj", "down_proj"} if family == "llama" else {"c_attn", "c_fc"}
    )
    assert "lm_head" not in quantized_layers(small)
    found = logits(small)
    assert relative_error(found, logits(model)) < TOLERANCES[name]
    small.save_pretrained(tmp_path / "small")
    again, info = quantized(tmp_path / "small", output_loading_info=True)
    assert not any(info.values())
    assert quantized_layers(again) == quantized_layers(small)
    # On some CPUs bitsandbytes computes in bfloat16, and rounds the scales again for saving.
    assert relative_error(logits(again), found) < (1e-5 if "torchao" in name else 0.02)
    decompress(again).save_pretrained(tmp_path / "dense")
    assert relative_error(logits(quantized(tmp_path / "dense")), found) < 0.02


def test_torchao_settings_for_single_layers_are_refused(tmp_path):
    library = pytest.importorskip("torchao.quantization")
    saved(tmp_path, rank=32)
    config = library.FqnToConfig({r"re:.*\.q_proj": library.Int8WeightOnlyConfig(version=2)})
    with pytest.raises(ValueError, match="modules_to_not_convert"):
        quantized(tmp_path, hf.TorchAoConfig(config))


def test_factors_are_not_repacked_where_saving_would_scramble_their_scales(tmp_path):
    pytest.importorskip("bitsandbytes")
    saved(tmp_path, rank=64)
    with mock.patch("bitsandbytes.nn.modules.has_avx512bf16", return_value=True):
        small = quantized(tmp_path, hf.BitsAndBytesConfig(load_in_4bit=True))
    layer = small.model.layers[0].mlp.down_proj
    assert not any(part.support_avx512bf16_for_cpu for part in (layer.first, layer.second))


@pytest.mark.parametrize("name", TOLERANCES)
def test_a_lora_trains_on_quantized_factors_and_merges_into_plain_ones(name, tmp_path):
    model = saved(tmp_path, rank=32)
    small = peft.prepare_model_for_kbit_training(quantized(tmp_path, recipe(name)), False)
    adapted = peft.get_peft_model(small, peft.LoraConfig(target_modules="all-linear")).train()
    trained = [parameter for parameter in adapted.parameters() if parameter.requires_grad]
    assert len(trained) == 2 * 7
    optimiser, losses = torch.optim.Adam(trained, lr=3e-3), []
    for _ in range(5):
        optimiser.zero_grad()
        losses.append(adapted(IDS, labels=IDS).loss)
        losses[-1].backward()
        optimiser.step()
    assert all(parameter.grad.any() for parameter in trained)
    assert losses[-1] < losses[0] - 0.1
    adapted.save_pretrained(tmp_path / "adapter")
    merged = peft.PeftModel.from_pretrained(model, tmp_path / "adapter").merge_and_unload()
    assert relative_error(logits(merged), logits(adapted.eval())) < TOLERANCES[name]
    with pytest.raises(RuntimeError, match="without quantization"):
        adapted.merge_and_unload()


@pytest.mark.parametrize("name", ["bitsandbytes-4", "torchao-8"])
def test_layers_are_skipped_by_their_usual_names_and_the_dtype_is_kept(name, tmp_path):
    model = saved(tmp_path, rank=32)
    small = quantized(tmp_path, recipe(name, ["down_proj", "lm_head"]), dtype=torch.bfloat16)
    assert quantized_layers(small) == {f"{x}_proj" for x in ("q", "k", "v", "o", "up", "gate")}
    weights = [x.model.layers[0].mlp.up_proj.weight for x in (small, model)]
    assert weights[0].dtype == torch.bfloat16
    assert relative_error(weights[0].float(), weights[1]) < TOLERANCES[name]


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"rank": 32, "pivot": True}, "without pivot=True"), ({"rank": 20}, "multiple_of=32")],
)
def test_factors_that_had_to_grow_are_announced(options, advice, tmp_path):
    saved(tmp_path, **options)
    with pytest.warns(CompressionWarning, match=advice):
        quantized(tmp_path, recipe("torchao-4"))


@pytest.mark.parametrize("rank", [16, 31, 48])
def test_ranks_that_bitsandbytes_would_misread_are_padded_or_announced(rank, tmp_path):
    model = saved(tmp_path, rank=rank, include="*.q_proj")
    with pytest.warns(CompressionWarning, match="multiple_of=64"):
        small = quantized(tmp_path, recipe("bitsandbytes-4"))
    layers = [x.model.layers[0].self_attn.q_proj for x in (small, model)]
    x = torch.randn(9, 128)
    assert relative_error(layers[0](x), layers[1](x)) < 0.15
    assert layers[0].rank <= rank + 3
    with pytest.warns(CompressionWarning, match="wrongly on some CPUs"):
        LowRankLinear(64, 64, 32).second = type(layers[0].second)(32, 64)


def test_save_and_load_refuse_quantized_factors(tmp_path):
    model = saved(tmp_path, rank=32)
    small = quantized(tmp_path, recipe("torchao-8"))
    with pytest.raises(ValueError, match="use save_pretrained"):
        save(small, tmp_path / "file")
    small.save_pretrained(tmp_path / "small")
    with pytest.raises(ValueError, match="load it with from_pretrained"):
        load(decompress(model), tmp_path / "small")


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_pivoted_layer_that_was_quantized_in_place_warns(is_compiled):
    library = pytest.importorskip("torchao.quantization")
    pivoted, x = nn.Sequential(PivotedLinear(64, 64, 32)), torch.randn(40, 64)
    plain, untouched = nn.Sequential(LowRankLinear(64, 64, 32)), copy.deepcopy(pivoted)
    for model in (pivoted, plain):
        library.quantize_(model, library.Int8WeightOnlyConfig(version=2))
    torch.compiler.reset()
    run = torch.compile(pivoted, fullgraph=True, backend="eager") if is_compiled else pivoted
    with pytest.warns(CompressionWarning, match="without pivot=True"):
        assert relative_error(run(x), untouched(x)) < 0.03
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompressionWarning)
        plain(x), untouched(x)


def test_a_torchao_folder_without_placeholders_loads(tmp_path):
    """Release 0.2.0 wrote those."""
    saved(tmp_path, rank=32, include="model.layers")
    (small := quantized(tmp_path, recipe("torchao-8"))).save_pretrained(tmp_path)
    with safetensors.safe_open(file := tmp_path / "model.safetensors", "pt") as opened:
        metadata = opened.metadata()
    state = {key: x.clone() for key, x in safetensors.torch.load_file(file).items()}
    expected, state = logits(small), {key: x for key, x in state.items() if x.shape != (1,)}
    safetensors.torch.save_file(state, file, metadata)
    torch.testing.assert_close(logits(quantized(tmp_path)), expected)
