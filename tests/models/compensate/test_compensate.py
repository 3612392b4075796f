"""`compensate` and its command. Each adapter is judged as peft loads it."""

import copy
import json

import peft
import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from torch import nn
from torch.nn.utils import prune

from testkit.memory import peak_bytes
from torch_isvd import CompressionWarning, compensate
from torch_isvd._cli import main
from torch_isvd._models.compensate.reading import dense_weight

from ..models import MODELS, mlp, output_of

pytestmark = pytest.mark.filterwarnings("error::torch_isvd.CompressionWarning")


def rounded(original, where=""):
    model = copy.deepcopy(original)
    for name, weight in model.named_parameters():
        if weight.ndim > 1 and where in name:
            step = weight.detach().abs().max() / 3
            weight.data = (weight.data / step).round() * step
    return model


def adapted(model, folder):
    return peft.PeftModel.from_pretrained(copy.deepcopy(model), folder).eval()


def error(model, original, batch):
    # The kernel that bitsandbytes has for some CPUs needs wide layers.
    for layer in model.modules():
        vars(layer).update(support_avx512bf16_for_cpu=False)
    real = batch.get("attention_mask", torch.tensor(1)) == 1
    return float((output_of(model, batch) - output_of(original, batch))[real].norm())


def ranks_in(folder):
    tensors = load_file(folder / "adapter_model.safetensors")
    return [len(x) for key, x in tensors.items() if "lora_A" in key]


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("sizes", [(40, 30), (30, 70)])
def test_one_layer_reaches_the_least_error(sizes, calibrated, tmp_path):
    original = mlp(*sizes)
    x = torch.randn(2000, sizes[0]) / torch.arange(1, sizes[0] + 1)
    x = x if calibrated else torch.eye(sizes[0])
    model = rounded(original)
    report = compensate(model, original, tmp_path, rank=5, calibration=[x] if calibrated else None)
    values = torch.linalg.svdvals((original(x) - model(x)).detach().double())
    found = error(adapted(model, tmp_path), original, {"input": x})
    assert found == pytest.approx(float(values[5:].norm()), rel=0.01)
    assert report.layers[0].error == pytest.approx(found / float(values.norm()), rel=0.01)


def convolutions():
    model = nn.Sequential(nn.Conv2d(3, 16, 3, stride=2, padding=1), nn.ReLU(), nn.Conv2d(16, 8, 3))
    return model, {"input": torch.randn(8, 3, 12, 12)}


@pytest.mark.parametrize(
    ("build", "where"), [(MODELS["llama"], ""), (MODELS["gpt2"], ".h."), (convolutions, "")]
)
def test_all_of_the_energy_gives_the_original_back(build, where, tmp_path):
    original, batch = build()
    model = rounded(original, where)
    compensate(model, original, tmp_path, energy=1.0)
    assert error(adapted(model, tmp_path), original, batch) < 1e-3 * error(model, original, batch)


@pytest.mark.parametrize(
    ("build", "where"), [(MODELS["llama"], ""), (MODELS["gpt2"], ".h."), (convolutions, "")]
)
def test_calibration_and_refit_each_help_and_change_neither_model(build, where, tmp_path):
    original, batch = build()
    model = rounded(original, where)
    before = [(repr(x), copy.deepcopy(x.state_dict())) for x in (model, original)]
    errors = [error(model, original, batch)]
    model.train()
    for options in ({}, {"calibration": [batch] * 3}, {"calibration": [batch] * 3, "refit": 3}):
        compensate(model, original, tmp_path, rank=3, **options)
        errors.append(error(adapted(model, tmp_path), original, batch))
    assert errors == sorted(set(errors), reverse=True)
    for own, (text, state) in zip((model, original), before, strict=True):
        assert repr(own) == text
        torch.testing.assert_close(own.state_dict(), state, rtol=0, atol=0)
        assert not any(x._forward_hooks or x._forward_pre_hooks for x in own.modules())
        assert all(x.requires_grad and x.grad is None for x in own.parameters())
    assert model.training


def test_refit_reports_the_error_of_the_adapter_that_is_written(tmp_path):
    original, x = mlp(16, 64, 64, 16), torch.randn(8, 256, 16)
    model = rounded(original)
    report = compensate(model, original, tmp_path, rank=4, calibration=x.unbind(), refit=True)
    found = error(adapted(model, tmp_path), original, {"input": x[7]})
    expected = found**2 / float(original(x[7]).detach().square().sum())
    assert report.refit_errors[1] == pytest.approx(expected, rel=1e-3)
    assert report.refit_errors[1] < 0.9 * report.refit_errors[0]


@pytest.mark.parametrize("mode", ["zeros", "circular"])
def test_refit_pads_a_convolution_as_peft_does(mode, tmp_path):
    first = nn.Conv1d(8, 16, 3, padding=2, dilation=2, padding_mode=mode)
    original = nn.Sequential(first, nn.ReLU(), nn.Conv1d(16, 8, 1))
    model, batches = rounded(original), list(torch.randn(8, 128, 8, 4))
    report = compensate(model, original, tmp_path, rank=4, calibration=batches, refit=True)
    held_out = {"input": batches[-1]}
    found = error(adapted(model, tmp_path), original, held_out) / original(batches[-1]).norm()
    assert report.refit_errors[1] == pytest.approx(found.item() ** 2, rel=1e-3)


def test_other_statistics_of_a_norm_warn(tmp_path):
    original = nn.Sequential(nn.Linear(30, 30), nn.BatchNorm1d(30))
    (model := rounded(original))(torch.randn(9, 30))
    with pytest.warns(CompressionWarning, match="leaves out 1.running_mean"):
        compensate(model, original, tmp_path, rank=2)


def test_ratio_goes_where_the_error_costs_most_and_pad_changes_no_output(tmp_path):
    original, x = mlp(64, 64, 64, 64, 64), torch.randn(500, 64)
    model = copy.deepcopy(original)
    for layer, noise in zip(model, (0.012, 0.01, 1e-5), strict=False):
        layer.weight.data += noise * torch.randn(64, 64)
    report = compensate(model, original, tmp_path / "a", ratio=0.25, calibration=[x])
    assert [bool(layer.rank) for layer in report.layers] == [True, True, False, False]
    assert report.parameters == 128 * sum(ranks_in(tmp_path / "a")) == 0.25 * 3 * 64 * 64
    assert "--pad" in str(report)
    compensate(model, original, tmp_path / "b", ratio=0.25, calibration=[x], pad=True)
    assert ranks_in(tmp_path / "b") == [max(ranks_in(tmp_path / "a"))] * 2
    torch.testing.assert_close(*(adapted(model, tmp_path / name)(x) for name in "ab"))


def test_rank_is_the_same_in_a_layer_too_small_for_it(tmp_path):
    original = mlp(30, 30, 2)
    compensate(rounded(original), original, tmp_path, rank=8)
    assert ranks_in(tmp_path) == [8, 8]


def test_pruned_weights_are_read(tmp_path):
    original, x = mlp(20, 30), torch.randn(50, 20)
    prune.l1_unstructured((model := copy.deepcopy(original))[0], "weight", 0.5)
    compensate(model, original, tmp_path, rank=20)
    torch.testing.assert_close(peft.PeftModel.from_pretrained(model, tmp_path)(x), original(x))


def test_a_pruned_bias_is_named(tmp_path):
    model = rounded(original := mlp(20, 30))
    prune.l1_unstructured(model[0], "bias", 0.5)
    with pytest.warns(CompressionWarning, match="0.bias"):
        compensate(model, original, tmp_path, rank=2)


def test_the_state_dict_is_not_asked_for(tmp_path):
    """On some processors, bitsandbytes rewrites its weights in that call."""
    model = rounded(original := mlp(20, 30))
    model.register_state_dict_pre_hook(lambda *_: pytest.fail("it was asked for"))
    assert compensate(model, original, tmp_path, rank=2).layers


def quantization(name):
    if name == "torchao":
        return hf.TorchAoConfig(
            pytest.importorskip("torchao.quantization").Int8WeightOnlyConfig(version=2)
        )
    pytest.importorskip("bitsandbytes")
    options = {"bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True}
    return hf.BitsAndBytesConfig(**{name: True}, **options)


@pytest.mark.parametrize(
    ("name", "library"),
    [
        *[("llama", library) for library in ("torchao", "load_in_4bit", "load_in_8bit")],
        ("gpt2", "load_in_4bit"),
    ],
)
def test_layers_of_a_quantization_library(name, library, tmp_path):
    original, batch = MODELS[name]()
    original.save_pretrained(tmp_path / "model")

    def load():
        options = {"quantization_config": quantization(library), "device_map": "cpu"}
        return type(original).from_pretrained(tmp_path / "model", **options)

    def error_with(folder):
        return error(peft.PeftModel.from_pretrained(load(), tmp_path / folder), original, batch)

    model = load()
    compensate(model, original, tmp_path / "whole", energy=1.0)
    before = error(model, original, batch)  # A call moves the scales of an 8-bit layer.
    report = compensate(model, original, tmp_path / "a", rank=4, calibration=[batch] * 3, refit=2)
    assert error(model, original, batch) == before
    assert report.refit_errors[1] < report.refit_errors[0]
    # The 8-bit layers round their inputs too, which no adapter can undo.
    share = 0.9 if library == "load_in_8bit" else 0.02
    assert error_with("whole") < share * before
    assert error_with("a") < 0.95 * before


def test_4_bit_weight_is_read_alike_after_a_call_that_may_repack_it():
    layer = pytest.importorskip("bitsandbytes").nn.Linear4bit(128, 64, quant_type="nf4")
    before = dense_weight(layer.to("cpu").eval())
    layer(torch.randn(3, 128))
    assert (dense_weight(layer) - before).norm() < 0.02 * before.norm()


def test_memory_limit_is_kept_and_gives_the_same_adapter(tmp_path):
    original, batches = mlp(*[64, 128] * 15), torch.randn(3, 8, 64).unbind()
    model, limit = rounded(original), 700_000

    def peak(name, **options):
        options |= {"rank": 2, "calibration": batches}
        return peak_bytes(lambda: compensate(model, original, tmp_path / name, **options))

    assert peak("tight", max_memory=limit) < limit < peak("roomy")
    files = (tmp_path / name / "adapter_model.safetensors" for name in ("tight", "roomy"))
    torch.testing.assert_close(*map(load_file, files))


def test_what_the_adapter_cannot_mend_warns(tmp_path):
    class Bypassing(nn.Sequential):
        def forward(self, x):
            return nn.functional.linear(x, self[0].weight)

    original = Bypassing(*mlp(30, 30))
    with pytest.warns(CompressionWarning, match="without calling"):
        compensate(rounded(original), original, tmp_path, rank=2, calibration=[torch.randn(99, 30)])
    (model := rounded(original))[0].bias.data += 1
    with pytest.warns(CompressionWarning, match="leaves out 0.bias"):
        compensate(model, original, tmp_path, rank=2)
    with pytest.warns(CompressionWarning, match="ratio=0.1 was missed"):
        compensate(rounded(original), original, tmp_path, ratio=0.1)
    original = MODELS["mixtral"]()[0]
    with pytest.warns(CompressionWarning, match="leaves out.*experts"):
        compensate(rounded(original), original, tmp_path, rank=2)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (copy.deepcopy, {"rank": 2}, "the same in both"),
        (lambda _: mlp(30, 20, 30), {"rank": 2}, "cannot change a layer's shape"),
        (lambda _: mlp(30, 30), {"rank": 2}, "has the layer 1, and the model does not"),
        (rounded, {}, "exactly one"),
        (rounded, {"ratio": 1e-4}, "too small"),
        (rounded, {"rank": 2, "refit": True}, "needs calibration"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(change, options, message, tmp_path):
    original = mlp(30, 30, 30)
    with pytest.raises(ValueError, match=message):
        compensate(change(original), original, tmp_path / "a", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("library", [None, "torchao", "load_in_4bit", "load_in_8bit"])
def test_command(library, text_folder, tmp_path, capsys):
    original, batch = hf.BertForMaskedLM.from_pretrained(text_folder), MODELS["bert"]()[1]
    options = library and {"quantization_config": quantization(library), "device_map": "cpu"}
    model = type(original).from_pretrained(text_folder, **options) if library else None
    (model := model or rounded(original, "encoder")).save_pretrained(tmp_path / "small")
    (text := tmp_path / "text").write_text("a b c d e\nc a a b\nd e d b a c\n" * 6)
    command = ["compensate", str(tmp_path / "small"), str(text_folder), "--ratio", "0.5", "-o"]
    assert main([*command, str(text_folder)]) == 1
    assert "part of the input" in capsys.readouterr().err
    options = ["--calibration", str(text), "--refit", "2", "--pad", "--json"]
    assert main([*command, str(tmp_path / "a"), *options]) == 0
    assert json.loads(capsys.readouterr().out)["ratio"] == pytest.approx(0.5, abs=0.01)
    assert len(set(ranks_in(tmp_path / "a"))) == 1
    loaded = peft.AutoPeftModel.from_pretrained(tmp_path / "a")
    assert error(loaded, original, batch) < error(model, original, batch)
