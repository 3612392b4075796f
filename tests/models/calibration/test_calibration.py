"""What calibration sees, what it must not harm, and that it never falls short in silence."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_isvd import CompressionWarning, compress

from ..models import MODELS, failing_backward, mlp, output_of


@pytest.mark.parametrize(
    "name", ["falcon", "mixtral", "gemma3", "transformer", "experts", "gpt2", "whisper", "mamba"]
)
def test_calibration_reaches_every_weight(name):
    model, batch = MODELS[name]()
    layers = [layer for layer in compress(model, rank=4, calibration=[batch]).layers if layer.rank]
    assert layers
    assert all(layer.calibrated for layer in layers)


def test_each_expert_is_calibrated_on_its_own_tokens():
    """Each expert's tokens span 4 dimensions of their own, so rank 4 is exact only for those."""
    model, x = MODELS["experts"]()[0], torch.randn(3, 50, 4) @ torch.randn(3, 4, 24)
    expected = model(x)
    compress(model, rank=4, calibration=[x])
    assert (model(x) - expected).norm() < 2e-3 * expected.norm()


def test_transformers_experts_are_calibrated_on_their_own_tokens():
    experts = MODELS["mixtral"]()[0].model.layers[0].mlp.experts
    inputs = torch.randn(24, 32), torch.arange(24).view(24, 1) % 8, torch.ones(24, 1)
    expected = experts(*inputs)
    compress(experts, rank=3, calibration=[inputs])
    assert (experts(*inputs) - expected).norm() < 1e-2 * expected.norm()


@pytest.mark.parametrize("sizes", [{}, {"kdim": 20, "vdim": 28}])
def test_attention_projections_are_calibrated_on_their_own_inputs(sizes):
    model = nn.MultiheadAttention(32, 1, **sizes).eval()
    nn.init.normal_(model.in_proj_bias)
    inputs = [torch.randn(40, 2, 3) @ torch.randn(3, n) for n in (32, model.kdim, model.vdim)]
    expected = model(*inputs)[0]
    report = compress(model, rank=4, calibration=[inputs])
    assert report.model_ratio < 0.35
    assert (model(*inputs)[0] - expected).norm() < 1e-2 * expected.norm()


def test_a_weight_on_the_left_of_a_product_is_calibrated():
    class Columns(nn.Linear):
        def forward(self, x):
            return self.weight @ x

    model, x = nn.Sequential(Columns(30, 30)), torch.randn(30, 4) @ torch.randn(2, 4, 50)
    expected = model(x)
    compress(model, rank=4, calibration=[x])
    assert (model(x) - expected).norm() < 2e-3 * expected.norm()


def test_the_encoders_padding_is_not_taken_for_the_decoders():
    model, batch = MODELS["t5"]()
    other, labels = copy.deepcopy(model), batch["input_ids"]
    del batch["decoder_input_ids"]
    shifted = model.prepare_decoder_input_ids_from_labels
    model.config.decoder_start_token_id = other.config.decoder_start_token_id = 1
    given = compress(model, rank=4, calibration=[batch | {"decoder_input_ids": shifted(labels)}])
    assert compress(other, rank=4, calibration=[batch | {"labels": labels}]) == given


def test_rows_of_a_table_that_no_sample_used_are_kept():
    model = nn.Sequential(nn.Embedding(200, 48), nn.Linear(48, 200))
    model[0].weight.data = torch.randn(200, 16) @ torch.randn(16, 48)
    table = model[0].weight.detach().clone()
    compress(model, ratio=0.5, calibration=[torch.arange(4).repeat(200)])
    assert (model[0].weight - table).norm() < 0.05 * table.norm()


def test_a_small_output_is_not_sacrificed_to_a_large_one():
    class Pooled(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.pooler = mlp(48, 48, 48)

        def forward(self, x):
            hidden = self.body(x)
            return hidden, self.pooler(hidden[:, 0])

    body, pooler = compress(Pooled(), ratio=0.5, calibration=[torch.randn(200, 64, 48)]).layers
    assert pooler.rank > body.rank / 3


def test_a_probe_that_fails_is_reported():
    options = {"ratio": 0.7, "calibration": [torch.randn(64, 30)]}
    with pytest.raises(torch.OutOfMemoryError, match="smaller batches"):
        compress(failing_backward(torch.OutOfMemoryError()), **options)
    with pytest.warns(CompressionWarning, match="differentiated.*no derivative"):
        compress(failing_backward(RuntimeError("no derivative")), **options)
    with torch.inference_mode(), pytest.warns(CompressionWarning, match="inference_mode"):
        compress(mlp(30, 30, 30), **options)
    (detached := mlp(30, 30, 30)).register_forward_hook(lambda *call: call[2].detach())
    with pytest.warns(CompressionWarning, match="no tensor that can be differentiated"):
        compress(detached, **options)


@pytest.mark.parametrize(
    "setting", [torch.inference_mode, torch.no_grad, lambda: torch.device("meta")]
)
def test_the_callers_settings_change_nothing(setting):
    model, batch = MODELS["convolutional"]()
    other, options = copy.deepcopy(model), {"ratio": 0.5, "pivot": True, "refit": 1}
    compress(model, calibration=[batch, batch], **options)
    with setting():
        compress(other, calibration=[batch["input"].clone()] * 2, **options)
    assert torch.equal(output_of(other, batch), output_of(model, batch))


def test_labels_are_dropped_or_the_error_says_how():
    model, x = mlp(30, 30, 30), torch.randn(64, 30)
    other, labels = copy.deepcopy(model), torch.zeros(64)
    compress(model, ratio=0.5, calibration=x.split(16))
    compress(other, ratio=0.5, calibration=DataLoader(TensorDataset(x, labels), 16))
    assert torch.equal(model(x), other(x))
    with pytest.raises(TypeError, match="Leave labels out"):
        compress(mlp(30, 30), ratio=0.5, calibration=[(x, labels, labels)])


class Spare(nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.spare = mlp(30, 30, 30)

    def forward(self, x):
        return self.used(x)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: mlp(8, 8), {"rank": 7}, "nothing was compressed.*would not shrink"),
        (lambda: mlp(8, 8), {"ratio": 0.7}, "ratio=0.7 was missed"),
        (lambda: mlp(64, 64), {"rank": 1}, r"error is above 0.7 in 0 \(0.9"),
        (lambda: mlp(20, 20).append(nn.LSTM(40, 40)), {"rank": 9}, "out of reach.*1.weight_"),
        (Spare, {"rank": 9, "calibration": [torch.randn(99, 30)]}, "did not reach.* spare"),
    ],
)
def test_shortfalls_warn(build, options, message):
    with pytest.warns(CompressionWarning, match=message) as seen:
        compress(build(), **options)
    assert seen[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_good_result_is_quiet_and_the_report_accounts_for_every_large_parameter():
    model = mlp(100, 100, 100, 100)
    model.table = nn.Parameter(torch.randn(50, 100))
    report = compress(model, ratio=0.8, exclude="2")
    assert [x.name for x in report.layers] == ["0", "1", "table"]
    assert report.layers[2].skipped.startswith("not the weight of")
    assert [(x.name, x.skipped) for x in report.unselected] == [("2", "not selected")]
    rows = report.layers + report.unselected
    assert sum(x.parameters_before for x in rows) == report.parameters_before
    assert report.model_ratio == sum(map(torch.numel, model.parameters())) / 35300
    assert f"({report.model_ratio:.1%})" in str(report)


class TakesFeatures(nn.Module):
    """Like a SentenceTransformer, it takes one mapping, and returns it with more in it."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, input, **kwargs):
        input["tokens"] = self.inner(input["input_ids"], input["attention_mask"])[0]
        return input


def test_a_model_that_takes_one_mapping_gets_it_whole_and_its_padding_is_found():
    model, batch = MODELS["bert"]()
    plain, options = copy.deepcopy(model.bert), {"rank": 4, "include": "*encoder", "refit": 1}
    compress(plain, calibration=[batch] * 2, **options)
    compress(TakesFeatures(model.bert), calibration=[batch | {"modality": "text"}] * 2, **options)
    torch.testing.assert_close(output_of(model.bert, batch), output_of(plain, batch))
    assert "tokens" not in batch


def test_modes_are_restored_through_train():
    class Switching(nn.Sequential):
        def train(self, mode=True):
            self.noise = 0.1 * mode
            return super().train(mode)

    model = nn.Sequential(Switching(*mlp(30, 30)), Switching(*mlp(30, 30))).train()
    model[1].eval()
    compress(model, rank=9, calibration=torch.randn(2, 99, 30).unbind(), refit=1)
    assert [(x.noise, x.training, x[0].training) for x in model] == [(0.1, 1, 1), (0, 0, 0)]
