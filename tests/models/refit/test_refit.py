"""The refit: it helps on fresh inputs, never harms the held-out ones, or says why it cannot run."""

import copy
import math
import statistics
from collections import deque

import pytest
import torch
import transformers as hf
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torch_isvd import CompressionWarning, compress
from torch_isvd._models.calibration.batches import Batches
from torch_isvd._models.calibration.padding import Padding
from torch_isvd._models.calibration.variants import TextVariants
from torch_isvd._models.refit import examples, fit
from torch_isvd._models.refit.blocks import block_error, find_blocks, recording
from torch_isvd._models.refit.distance import distance, reference
from torch_isvd._models.refit.natural_gradient import Factor, Fitted
from torch_isvd._models.refit.precision import bfloat16_pays, bfloat16_products
from torch_isvd._models.refit.stages import Together
from torch_isvd._models.tensor_store import TensorStore
from torch_isvd._support import processor

from ..models import MODELS, SIZES, failing_backward, mlp, output_of


def network():
    layers = [part for layer in mlp(16, 64, 64, 64, 16) for part in (layer, nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def error(model, original, x):
    with torch.no_grad():
        exact = original(x).float()
        return float((model(x).float() - exact).square().sum() / exact.square().sum())


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float32, {}),
        (torch.float32, {"pivot": True}),
        (torch.float32, {"max_memory": 350_000}),
        (torch.bfloat16, {"pivot": True}),
        (torch.float16, {}),
    ],
)
def test_refit_helps_on_fresh_inputs(dtype, options):
    original, x = network().to(dtype), torch.randn(9, 256, 16, dtype=dtype)
    plain, refitted = copy.deepcopy(original), copy.deepcopy(original)
    compress(plain, ratio=0.3, calibration=x[:8].unbind(), **options)
    report = compress(refitted, ratio=0.3, calibration=iter(x[:8]), refit=True, **options)
    assert error(refitted, original, x[8]) < 0.9 * error(plain, original, x[8])
    held_out = [error(model, original, x[7]) for model in (plain, refitted)]
    assert report.refit_errors == pytest.approx(held_out, rel=1e-3)
    assert all(
        p.requires_grad and p.grad is None and p.dtype == dtype for p in refitted.parameters()
    )


@pytest.mark.parametrize(
    "name", ["gpt2", "mamba", "mixtral", "whisper", "encoder", "subclasses", "convolutional"]
)
def test_refit_works_on_any_architecture(name):
    model, batch = MODELS[name]()
    original, plain = copy.deepcopy(model), copy.deepcopy(model)
    compress(plain, ratio=0.3, calibration=[batch] * 3, pivot=True)
    compress(model, ratio=0.3, calibration=[batch] * 3, pivot=True, refit=3)
    real = batch.get("attention_mask", torch.tensor(1)) == 1
    before, after = (
        (output_of(x, batch) - output_of(original, batch))[real] for x in (plain, model)
    )
    assert after.norm() < before.norm()


def test_refit_that_harms_the_held_out_batch_is_undone():
    """A linear layer's truncation is already the best for all its batches together."""
    model, x = mlp(32, 32), torch.randn(2, 200, 32) * torch.tensor([1, 30]).view(2, 1, 1)
    plain = copy.deepcopy(model)
    compress(plain, rank=8, calibration=x.unbind())
    with pytest.warns(CompressionWarning, match="undone"):
        compress(model, rank=8, calibration=x.unbind(), refit=True)
    assert torch.equal(model(x), plain(x))


@pytest.mark.parametrize(
    ("build", "batches", "message"),
    [
        (lambda: mlp(30, 30), 1, "two calibration batches"),
        (lambda: failing_backward(RuntimeError("no way")), 2, "no way"),
    ],
)
def test_refit_says_why_it_cannot_run(build, batches, message):
    with pytest.warns(CompressionWarning, match=message):
        report = compress(build(), rank=9, calibration=[torch.randn(99, 30)] * batches, refit=True)
    assert report.refit_errors is None
    assert report.ratio < 0.7


@pytest.mark.parametrize("noise", [1e-4, 5])
def test_divergence_is_accurate_however_small(noise):
    def model(logits):
        return {"logits": logits}

    model.forward, exact = model, torch.randn(50, 60)
    found = exact + noise * torch.randn(50, 60)
    p, q = (x.double().log_softmax(-1) for x in (exact, found))
    expected = nn.functional.kl_div(q, p, reduction="batchmean", log_target=True)
    masks = Padding(model, [], {}).of(((exact,), {}))
    wanted, found = reference(model, ((exact,), {}), masks), found.requires_grad_()
    measured = distance(model, ((found,), {}), masks, wanted)
    slope = (q.exp() - p.exp()) / 50
    assert (torch.autograd.grad(measured, found)[0] - slope).norm() < 0.05 * slope.norm()
    measured = measured.detach()
    assert float(measured) == pytest.approx(float(expected), rel=1e-2)


def test_text_is_varied_but_not_beside_other_inputs():
    generator = torch.Generator().manual_seed(0)
    model, ids = MODELS["llama"]()[0], torch.randint(60, (40, 50))
    (changed,), _ = TextVariants(model, []).of(((ids,), {}), generator)
    special = (ids < 3) | (changed < 3)
    assert 0.07 < (changed != ids).float().mean() < 0.11
    assert torch.equal(changed[special], ids[special])
    with_picture = {"input_ids": ids, "pixel_values": torch.ones(3)}
    assert TextVariants(model, []).of(((), with_picture), generator) is None


def test_rare_tokens_are_replaced_most():
    model, ids = MODELS["llama"]()[0], torch.randint(10, 60, (100, 100))
    ids[:, ::2] = 5  # Fifty times as common as any other, so replaced a seventh as often.
    batch, generator = ((ids,), {}), torch.Generator().manual_seed(0)
    (changed,), _ = TextVariants(model, [batch]).of(batch, generator)
    common, rare = ((changed != ids)[:, start::2].sum() for start in (0, 1))
    assert 5 < rare / common < 10


def test_calibration_sees_each_batch_and_the_same_variant_in_every_round():
    model, ids = MODELS["llama"]()[0], torch.randint(3, 60, (2, 20, 50))
    batches = Batches(model, ids.unbind(), TensorStore(math.inf))
    variants = TextVariants(model, batches)
    first, again = ([x for (x,), _ in variants.interleaved(batches)] for _ in range(2))
    assert torch.equal(torch.stack(first), torch.stack(again))
    assert torch.equal(torch.stack(first[::2]), ids)
    assert 0.15 < (torch.stack(first[1::2]) != ids).float().mean() < 0.22


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 16))

    def forward(self, x):
        return x + self.inner(x)


class InPlace(Residual):
    def forward(self, x):
        return super().forward(x.mul_(2))


def tower(block=Residual):
    return nn.Sequential(*(block() for _ in range(4)))


@pytest.fixture
def only_blocks(monkeypatch):
    monkeypatch.setattr(Together, "step", lambda *args: None)


@pytest.mark.usefixtures("only_blocks")
@pytest.mark.parametrize(
    ("block", "options"), [(Residual, {}), (InPlace, {}), (Residual, {"max_memory": 200_000})]
)
def test_blocks_alone_help_on_fresh_inputs(block, options):
    original, x = tower(block), torch.randn(9, 256, 16)
    plain, refitted = copy.deepcopy(original), copy.deepcopy(original)
    compress(plain, rank=8, calibration=x[:8].clone().unbind())
    compress(refitted, rank=8, calibration=x[:8].clone().unbind(), refit=True, **options)
    exact = original(x[8].clone())
    before, after = ((model(x[8].clone()) - exact).square().sum() for model in (plain, refitted))
    assert after < 0.9 * before
    assert not any(x._forward_hooks or x._forward_pre_hooks for x in refitted.modules())


@pytest.mark.usefixtures("only_blocks")
@pytest.mark.parametrize("name", ["llama", "gpt2", "bert", "mamba", "mixtral", "encoder"])
def test_blocks_of_transformers_are_fitted(name):
    model, batch = MODELS[name]()
    before, after = compress(model, rank=6, calibration=[batch] * 3, refit=2).refit_errors
    assert after < before


def test_blocks_are_the_members_of_the_outermost_lists():
    model = MODELS["llama"]()[0]
    layers = {x for x in model.modules() if isinstance(x, nn.Linear)}
    assert list(find_blocks(model, layers)) == ["model.layers.0", "model.layers.1"]
    flat = network()
    assert find_blocks(flat, set(flat)) == {}


def test_block_error_is_relative_to_each_real_token():
    model, batch = MODELS["llama"]()
    masks = Padding(model, [], {}).of(((), batch))
    with torch.no_grad(), recording({"0": model.model.layers[0]}, masks) as found:
        exact = model(**batch, output_hidden_states=True).hidden_states[1]
    output = exact + 0.01 * torch.randn_like(exact)
    errors = ((output - exact).norm(dim=-1) / exact.norm(dim=-1)) ** 2
    expected = errors[batch["attention_mask"] == 1].mean()
    torch.testing.assert_close(block_error(output, found["0"][0]), expected, rtol=2e-3, atol=0)


def test_watched_layer_is_preconditioned_by_its_tokens():
    layer, x, back = nn.Linear(5, 3), torch.randn(40, 5), torch.randn(40, 3)
    fitted = Fitted(Factor(layer.weight, False, layer))
    with layer.register_forward_hook(fitted.watch):
        (gradient,) = torch.autograd.grad(layer(x), layer.weight, back)
    fitted.observe(gradient)
    fitted.invert()
    sides = [y.T @ y / y.square().sum(0).mean() + 0.03 * torch.eye(y.shape[1]) for y in (back, x)]
    expected = torch.linalg.solve(torch.kron(*sides), gradient.flatten()) / gradient.square().mean()
    torch.testing.assert_close(fitted.direction(gradient)[0].flatten(), expected)


def test_block_that_cannot_be_repeated_leaves_the_fit_of_the_whole():
    class Consuming(Residual):
        def forward(self, x, tickets):
            tickets.popleft()
            return super().forward(x)

    class Model(nn.ModuleList):
        def forward(self, x):
            for block in self:
                x = block(x, deque([1]))
            return x

    model, x = Model([Consuming(), Consuming()]), torch.randn(8, 256, 16)
    with pytest.warns(CompressionWarning, match="only as a whole"):
        before, after = compress(model, rank=8, calibration=x.unbind(), refit=True).refit_errors
    assert after < before


def test_outputs_of_blocks_are_kept_only_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(examples, "_ALWAYS_KEPT", 0)
    model, store = tower(), TensorStore(math.inf)
    batches = Batches(model, torch.randn(8, 512, 16).unbind(), store)
    blocks, helpers = (
        dict(model.named_children()),
        (Padding(model, [], {}), TextVariants(model, [])),
    )
    _, (made,) = examples.make_examples(model, blocks, batches, *helpers, 1, 1, store)
    # Four times the weights is 136 kB, and each batch's outputs take 66 kB.
    assert [bool(example.blocks) for example in made] == [True] * 3 + [False] * 4


@pytest.mark.filterwarnings("error:the (model is|refit)")
def test_model_with_a_cache_deep_inside_is_refitted():
    text = SIZES | {"model_type": "llama"}
    vision = SIZES | {"model_type": "clip_vision_model", "image_size": 8, "patch_size": 4}
    config = hf.LlavaConfig(text_config=text, vision_config=vision, image_token_index=59)
    ids = torch.cat([torch.full((4, 4), 59), torch.randint(3, 59, (4, 12))], 1)
    batch = {"input_ids": ids, "pixel_values": torch.randn(4, 3, 8, 8)}
    batch["attention_mask"] = (torch.arange(16) < torch.tensor([[16], [9], [12], [16]])).long()
    model = hf.LlavaForConditionalGeneration(config)
    before, after = compress(model, ratio=0.5, calibration=[batch] * 3, refit=2).refit_errors
    assert after < before


def test_head_is_not_run_for_the_blocks(monkeypatch):
    """The number of times that it runs on each batch must not grow with each pass."""
    monkeypatch.setattr(fit, "_WORTHWHILE", math.inf)
    runs = []
    for passes in (1, 3):
        (model, batch), calls = MODELS["llama"](), []
        model.lm_head.register_forward_hook(lambda *call, calls=calls: calls.append(1))
        compress(model, rank=6, calibration=[batch] * 4, refit=passes, include="model.layers")
        runs.append(len(calls))
    assert runs[1] - runs[0] == 2  # The held-out batch, after each pass.


@pytest.mark.parametrize(("noise", "is_used"), [(1.0, True), (1e-4, False)])
def test_bfloat16_is_used_only_where_its_rounding_is_far_below_the_error(
    noise, is_used, monkeypatch
):
    original, dtypes = tower(), set()
    for layer in (layer for layer in original.modules() if isinstance(layer, nn.Linear)):
        U, S, Vh = torch.linalg.svd(layer.weight.detach(), full_matrices=False)
        layer.weight.data = U * S.where(torch.arange(16) < 8, noise * S) @ Vh

    def refitted_error(x, is_fast):
        monkeypatch.setattr(fit, "bfloat16_pays", lambda factors: is_fast)
        model = copy.deepcopy(original)
        model[0].inner[1].register_forward_hook(
            lambda *call: dtypes.add((call[2].dtype, call[2].requires_grad))
        )
        compress(model, rank=8, calibration=x[:8].unbind(), refit=True)
        assert all(parameter.dtype == torch.float32 for parameter in model.parameters())
        return error(model, original, x[8])

    # Even in float32, a change in the last digit now and then moves one refit's error by 3 %.
    ratios = [
        refitted_error(x, True) / refitted_error(x, False) for x in torch.randn(3, 9, 256, 16)
    ]
    assert ((torch.bfloat16, True) in dtypes) == is_used
    assert statistics.median(ratios) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("maker", "instructions", "uses_onednn", "pays"),
    [
        ("GenuineIntel", "amx_tile", True, True),
        ("GenuineIntel", "amx_tile", False, False),
        ("GenuineIntel", "avx512_bf16", True, False),
        ("AuthenticAMD", "avx512_bf16", True, True),
        ("AuthenticAMD", "avx2", True, False),
    ],
)
def test_bfloat16_is_tried_on_processors_that_are_quicker_in_it(
    maker, instructions, uses_onednn, pays, monkeypatch
):
    monkeypatch.setattr(processor, "_description", lambda: f"vendor_id : {maker}")
    monkeypatch.setattr(processor, "cpu_supports", instructions.__eq__)
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: uses_onednn)
    assert bfloat16_pays([torch.empty(512, 8)]) == pays


def test_bfloat16_products_of_nearby_sizes_share_one_shape_and_are_right():
    counts = set()
    for tokens, inputs, outputs in [(70, 33, 100), (90, 50, 65)]:
        layer, x = nn.Linear(inputs, outputs), torch.randn(2, tokens, inputs)
        with FlopCounterMode(display=False) as counter, bfloat16_products(x.device):
            found = layer(x)
        counts.add(counter.get_total_flops())
        pairs = [
            (y, *torch.autograd.grad(y.square().sum(), layer.weight)) for y in (found, layer(x))
        ]
        assert all((a - b).norm() < 0.01 * b.norm() for a, b in zip(*pairs, strict=True))
    assert counts == {2 * 256 * 64 * 128}
