"""Compressed models in transformers, peft, accelerate and sentence-transformers."""

import copy
import re
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import accelerate
import peft
import pytest
import safetensors.torch
import tokenizers
import torch
import transformers as hf
from torch import nn
from torch.nn.utils import prune

from torch_isvd import CompressionWarning, compress, decompress, load, save
from torch_isvd._models.layers.factors import Factors

from ..models import MODELS, UNUSUAL, count, output_of

TRANSFORMERS = ["bert", "gpt2", "llama", "mamba", "mixtral", "falcon", "gemma3", "whisper", "t5"]

# The order of the imports is the opposite of this process's.
NEW_PROCESS = """
import sys, torch, transformers
folder, ids = sys.argv[1], torch.arange(3, 15)[None]
auto, config = transformers.AutoModelForCausalLM, transformers.AutoConfig.from_pretrained(folder)
del config.transformers_weights
for options in ({}, {"ignore_mismatched_sizes": True}, {"config": config}):
    try:
        auto.from_pretrained(folder, **options)
    except (ValueError, RuntimeError) as error:
        assert "config" in options or "import torch_isvd" in str(error)
    else:
        sys.exit(f"it loaded with {options}")
plain = auto.from_pretrained(folder + "-plain")(ids).logits
import torch_isvd
torch.save([plain, auto.from_pretrained(folder)(ids).logits], folder + "-outputs")
"""


def python(*arguments):
    subprocess.run([sys.executable, "-c", *arguments], check=True, cwd=Path(__file__).parents[3])


def compressed(name, **options):
    model, batch = MODELS[name]()
    compress(model.eval(), ratio=0.6, **options)
    return model, batch


def assert_same(model, other, batch, tolerance=1e-4):
    outputs = output_of(model, batch), output_of(other, batch)
    torch.testing.assert_close(*outputs, atol=tolerance, rtol=0)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize("name", TRANSFORMERS)
def test_from_pretrained_gives_the_saved_model(name, pivot, tmp_path, monkeypatch):
    model, batch = compressed(name, pivot=pivot)
    model.save_pretrained(tmp_path, max_shard_size="20kB" if pivot else "1GB")
    with monkeypatch.context() as patch:
        patch.delattr(Factors, "product")  # No dense weight may be formed.
        again, info = type(model).from_pretrained(tmp_path, output_loading_info=True)
    assert not any(info.values())
    torch.testing.assert_close(again.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert_same(again, model, batch)
    assert_same(load(MODELS[name]()[0], tmp_path), model, batch)


def test_without_torch_isvd_loading_fails_unless_the_model_was_decompressed(tmp_path):
    model, _ = compressed("mixtral", pivot=True)
    expected = model(torch.arange(3, 15)[None]).logits
    model.save_pretrained(tmp_path / "m")
    decompress(model).save_pretrained(tmp_path / "m-plain")
    python(NEW_PROCESS, tmp_path / "m")
    torch.testing.assert_close(torch.load(tmp_path / "m-outputs"), [expected] * 2)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_an_uploaded_model_also_says_to_import_torch_isvd(is_compressed, tmp_path, monkeypatch):
    uploaded = {}

    def create_commit(self, operations, **_):
        uploaded.update({x.path_in_repo: Path(x.path_or_fileobj).read_bytes() for x in operations})

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.HfApi.create_repo", mock.Mock())
    monkeypatch.setattr("huggingface_hub.HfApi.create_commit", create_commit)
    monkeypatch.setattr("transformers.modeling_utils.create_and_tag_model_card", mock.Mock())
    model, _ = compressed("llama") if is_compressed else MODELS["llama"]()
    model.save_pretrained(tmp_path, push_to_hub=True)
    assert (b"import torch_isvd" in uploaded["config.json"]) == is_compressed


@pytest.mark.filterwarnings("ignore:the refit")
def test_the_manuals_example(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/libraries.md").read_text(encoding="utf-8")
    example = re.search(r"## transformers\n.*?```python\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 1}
    dense = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=30, num_hidden_layers=1, **sizes))
    dense.save_pretrained("my-model")
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(i): i for i in range(30)}, "0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    hf.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained("my-model")
    Path("samples.txt").write_text(" ".join(map(str, torch.randint(30, (9000,)).tolist())))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        exec(example, names := {})
    assert names["report"].ratio == pytest.approx(0.8, abs=0.01)
    assert names["report"].refit_errors
    assert count(names["model"]) == names["report"].parameters_after < count(dense)
    assert output_of(names["model"], names["batches"][0]).isfinite().all()


@pytest.mark.parametrize("name", UNUSUAL)
@pytest.mark.parametrize("exclude", [None, "*embed*"])
def test_unusual_models_are_saved_and_loaded(name, exclude, tmp_path):
    model, batch = UNUSUAL[name]()
    compress(model, rank=6, exclude=exclude, pivot=True)
    model.save_pretrained(tmp_path)
    assert_same(type(model).from_pretrained(tmp_path), model, batch)
    assert_same(load(UNUSUAL[name]()[0], tmp_path), model, batch)


def test_weights_that_were_written_in_other_ways_load_or_fail(tmp_path):
    model, batch = compressed("llama", pivot=True)
    model.config.save_pretrained(tmp_path)
    file, state = tmp_path / "model.safetensors", model.state_dict()
    safetensors.torch.save_file(state, file)
    assert_same(type(model).from_pretrained(tmp_path), model, batch)
    damaged = {key: value * 0 for key, value in state.items() if key.endswith("order")}
    safetensors.torch.save_file(state | damaged, file)
    with pytest.raises(ValueError, match="not a permutation"):
        type(model).from_pretrained(tmp_path)
    save(model, file)
    with pytest.raises(ValueError, match=r"torch_isvd\.load"):
        type(model).from_pretrained(tmp_path)


def test_save_pretrained_takes_compiled_parts_and_refuses_pruned_factors(tmp_path):
    model, batch = compressed("llama")
    expected = output_of(model, batch)
    model.model.layers[0] = torch.compile(model.model.layers[0], backend="eager")
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(output_of(type(model).from_pretrained(tmp_path), batch), expected)
    prune.identity(model.lm_head.first, "weight")
    with pytest.raises(ValueError, match=r"lm_head .* is pruned"):
        model.save_pretrained(tmp_path)


def test_decompressed_model_is_saved_in_the_layout_that_other_runtimes_read(tmp_path):
    MODELS["mixtral"]()[0].save_pretrained(tmp_path / "dense")
    compressed("mixtral")[0].save_pretrained(tmp_path)
    decompress(hf.AutoModelForCausalLM.from_pretrained(tmp_path)).save_pretrained(tmp_path)
    files = tmp_path / "dense/model.safetensors", tmp_path / "model.safetensors"
    dense, again = map(safetensors.torch.load_file, files)
    assert again.keys() == dense.keys()


def test_a_factored_head_can_give_way_to_one_of_another_size(tmp_path):
    kind = hf.BertForSequenceClassification
    model, batch = MODELS["bert"]()
    model.config.num_labels = 20
    compress(model := kind(model.config), rank=4)
    model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="ignore_mismatched_sizes"):
        kind.from_pretrained(tmp_path, num_labels=3)
    again = kind.from_pretrained(tmp_path, num_labels=3, ignore_mismatched_sizes=True)
    assert_same(again.bert, model.bert, batch)
    assert output_of(again, batch).shape == (4, 3)


def test_importing_torch_isvd_imports_neither_library():
    python("import sys, torch_isvd; assert not {'transformers', 'peft'} & sys.modules.keys()")


def test_another_head_can_be_put_on_a_saved_model(tmp_path):
    model, batch = compressed("llama")
    model.save_pretrained(tmp_path)
    assert_same(base := hf.AutoModel.from_pretrained(tmp_path), model.model, batch)
    base.save_pretrained(tmp_path / "base")
    classifier = hf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "base")
    assert_same(classifier.model, model.model, batch)


def test_trainer_trains_saves_and_resumes(tmp_path):
    model, batch = compressed("llama", pivot=True)
    start = copy.deepcopy(model)
    options = {"max_steps": 2, "save_steps": 1, "learning_rate": 1e-2, "use_cpu": True}
    arguments = hf.TrainingArguments(tmp_path, **options, report_to=[], disable_tqdm=True)
    data = [{"input_ids": ids, "labels": ids} for ids in batch["input_ids"]]
    hf.Trainer(model, arguments, train_dataset=data).train()
    assert not torch.allclose(output_of(start, batch), output_of(model, batch), atol=1e-2)
    assert_same(hf.AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-2"), model, batch)
    hf.Trainer(start, arguments, train_dataset=data).train(str(tmp_path / "checkpoint-1"))
    assert_same(start, model, batch, 1e-3)


def test_sentence_transformers(text_folder, tmp_path):
    from sentence_transformers import SentenceTransformer

    model, lines = SentenceTransformer(str(text_folder), local_files_only=True), ["a b c", "d a"]
    original = model.encode(lines, convert_to_tensor=True)
    features = (getattr(model, "preprocess", None) or model.tokenize)(lines)
    report = compress(model, ratio=0.5, calibration=[(dict(features),)], pivot=True)
    assert all(layer.calibrated for layer in report.layers if layer.rank)
    model.save(str(tmp_path / "saved"), create_model_card=False)
    again = SentenceTransformer(str(tmp_path / "saved"), local_files_only=True)
    found, expected = (x.encode(lines, convert_to_tensor=True) for x in (again, model))
    torch.testing.assert_close(found, expected)
    assert not torch.equal(found, original)


@pytest.mark.parametrize("options", [None, {}, {"pivot": True}])
def test_a_dense_module_of_sentence_transformers(options, tmp_path):
    from sentence_transformers.base.modules import Dense

    module, inputs = Dense(24, 16), torch.randn(3, 24)
    if options is not None:
        compress(module, rank=6, **options)
    module.save(str(tmp_path))
    again = Dense.load(str(tmp_path), local_files_only=True)
    assert type(again.linear) is type(module.linear)
    torch.testing.assert_close(*(x({"sentence_embedding": inputs}) for x in (again, module)))


@pytest.mark.parametrize("name", ["llama", "gemma3"])
def test_resize_token_embeddings(name):
    model, batch = compressed(name)
    expected = output_of(model, batch)
    with pytest.warns(CompressionWarning, match="dense again"):
        model.resize_token_embeddings(64, mean_resizing=False)
    torch.testing.assert_close(output_of(model, batch)[..., :60], expected)
    assert model(torch.tensor([[63]])).logits.shape[-1] == 64


@pytest.mark.parametrize(
    ("name", "options", "lora"),
    [
        ("llama", {}, {}),
        ("llama", {"pivot": True}, {"use_dora": True}),
        ("llama", {}, {"target_modules": ["embed_tokens", "down_proj"]}),
        ("llama", {"pivot": True}, {"target_modules": "all-linear"}),
        ("gpt2", {"pivot": True}, {"fan_in_fan_out": True}),
        ("mixtral", {"pivot": True}, {"target_modules": ["w1", "w2", "w3"]}),
        ("falcon", {}, {}),
        ("convolutional", {}, {"target_modules": ["0", "7"]}),
    ],
)
@pytest.mark.parametrize("safe_merge", [False, True])
def test_lora_attaches_trains_and_merges(name, options, lora, safe_merge):
    model, batch = compressed(name, **options)
    bare, dense = output_of(model, batch), count(MODELS[name]()[0])
    adapted = peft.get_peft_model(model, peft.LoraConfig(r=2, init_lora_weights=False, **lora))
    output = adapted.eval()(**batch)
    output = output if isinstance(output, torch.Tensor) else output[0]
    output.square().sum().backward()
    assert all(x.grad.any() for x in adapted.parameters() if x.requires_grad)
    assert not torch.allclose(output, bare, atol=1e-2)
    merged = adapted.merge_and_unload(safe_merge=safe_merge)
    torch.testing.assert_close(output_of(merged, batch), output, atol=1e-4, rtol=0)
    assert count(merged) < 0.8 * dense


@pytest.mark.parametrize(
    ("name", "targets"),
    [("llama", "all-linear"), ("mixtral", "all-linear"), ("mixtral", r".*(q_proj|down_proj)")],
)
def test_an_adapter_of_the_dense_model_fits_the_compressed_one(name, targets):
    model, batch = MODELS[name]()
    compress(model, rank=4)
    adapted, dense = (
        peft.get_peft_model(x, peft.LoraConfig(target_modules=targets, init_lora_weights=False))
        for x in (model, decompress(copy.deepcopy(model)))
    )
    adapter = peft.get_peft_model_state_dict(dense)
    assert peft.get_peft_model_state_dict(adapted).keys() == adapter.keys()
    peft.set_peft_model_state_dict(adapted, adapter)
    assert_same(adapted, dense, batch)


@pytest.mark.parametrize("start", ["olora", "pissa"])
def test_lora_that_starts_from_a_part_of_the_weight(start):
    model, batch = compressed("llama", pivot=True)
    adapted = peft.get_peft_model(copy.deepcopy(model), peft.LoraConfig(init_lora_weights=start))
    assert_same(adapted, model, batch)


def test_lora_on_pytorchs_attention_makes_it_dense():
    model, batch = compressed("transformer")
    with pytest.warns(CompressionWarning, match="dense again"):
        adapted = peft.get_peft_model(
            copy.deepcopy(model), peft.LoraConfig(target_modules=["multihead_attn"])
        )
    assert_same(adapted.merge_and_unload(), model, batch)


def test_adapter_that_was_attached_before_compressing_merges_and_saves(tmp_path):
    model, batch = MODELS["llama"]()
    adapted = peft.get_peft_model(model, peft.LoraConfig(r=4, init_lora_weights=False))
    report = compress(adapted, ratio=0.6)
    assert all(layer.rank is None for layer in report.layers if "lora_" in layer.name)
    expected = output_of(adapted, batch)
    adapted.merge_and_unload().save_pretrained(tmp_path)
    again = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    torch.testing.assert_close(output_of(again, batch), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("place", ["cpu", "disk"])
@pytest.mark.parametrize("name", ["llama", "mixtral", "gpt2"])
def test_offloaded_model_compresses_as_a_resident_one_does(name, place, tmp_path):
    model, batch = MODELS[name]()
    if place == "cpu":
        offloaded = accelerate.cpu_offload(copy.deepcopy(model), "cpu")
    else:
        model.save_pretrained(tmp_path / "dense")
        places = {
            f"{model.base_model_prefix}.{n}": "cpu" for n, _ in model.base_model.named_children()
        }
        places |= {key: "disk" for key in places if key.endswith((".layers", ".h"))}
        options = {"device_map": places | {"lm_head": "cpu"}, "offload_folder": tmp_path / "disk"}
        offloaded = type(model).from_pretrained(tmp_path / "dense", **options)
    reports = [compress(x, ratio=0.6, calibration=[batch], pivot=True) for x in (model, offloaded)]
    assert [x.rank for x in reports[1].layers] == [x.rank for x in reports[0].layers]
    assert any(parameter.is_meta for parameter in offloaded.parameters())
    assert_same(offloaded, model, batch)
    save(offloaded, tmp_path / "file")
    assert_same(load(MODELS[name]()[0], tmp_path / "file"), model, batch)
    if place == "disk":
        offloaded.save_pretrained(tmp_path / "small")
        assert_same(type(model).from_pretrained(tmp_path / "small", **options), model, batch)
    assert_same(decompress(offloaded), model, batch)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize("name", ["gpt2", "mixtral"])
def test_a_model_that_was_offloaded_after_compressing_can_be_decompressed(name, pivot):
    model, batch = compressed(name, pivot=pivot)
    offloaded = decompress(accelerate.cpu_offload(copy.deepcopy(model), "cpu"))
    assert all(parameter.is_meta for parameter in offloaded.parameters())
    assert_same(offloaded, model, batch)


def test_hooks_that_only_move_inputs_are_kept():
    model, x = nn.Sequential(nn.Linear(30, 30)), torch.randn(4, 30)
    hook = accelerate.hooks.AlignDevicesHook("cpu")
    accelerate.hooks.add_hook_to_module(model[0], hook)
    compress(model, rank=9)
    assert (model[0].rank, model[0]._hf_hook) == (9, hook)
    torch.testing.assert_close(model(x), x @ model[0].weight.T + model[0].bias)


def test_an_adapter_carries_a_factored_module_that_it_trains(tmp_path):
    model, batch = compressed("llama", include="lm_head")
    config = peft.LoraConfig(modules_to_save=["lm_head"])
    adapted = peft.get_peft_model(copy.deepcopy(model), config)
    model_output = output_of(model, batch)
    adapted.base_model.model.lm_head.modules_to_save["default"].weight.data *= 3
    adapted.save_pretrained(tmp_path)
    again = peft.PeftModel.from_pretrained(model, tmp_path)
    torch.testing.assert_close(output_of(again, batch), 3 * model_output)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize("is_saved_from_subclass", [False, True])
def test_a_layer_may_gain_or_lose_a_forward_of_its_own(is_saved_from_subclass, pivot, tmp_path):
    class Own(nn.Linear):
        def forward(self, x):
            return x @ self.weight.T + self.bias

    class Changed(hf.BertModel):
        def __init__(self, config):
            super().__init__(config)
            self.encoder.layer[0].intermediate.dense.__class__ = Own

    saved, loaded = (Changed, hf.BertModel)[:: 1 if is_saved_from_subclass else -1]
    dense, batch = MODELS["bert"]()
    model = saved(dense.config)
    nn.init.normal_(model.encoder.layer[0].intermediate.dense.bias)
    compress(model, rank=4, pivot=pivot, include="*.intermediate")
    model.save_pretrained(tmp_path)
    for again in (loaded.from_pretrained(tmp_path), load(loaded(dense.config), tmp_path)):
        assert count(again) == count(model)
        assert_same(again, model, batch)
