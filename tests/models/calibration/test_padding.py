"""Padding is left out of calibration, however a model lays out its tokens."""

import copy

import pytest
import torch
import transformers as hf
from torch import nn

from torch_isvd import CompressionWarning, compress, decompress

from ..models import MODELS, SIZES, weight_of

pytestmark = pytest.mark.filterwarnings("error:calibration could not tell")


def real_tokens(batch, length):
    return torch.arange(length) < torch.randint(2, length // 2, (batch, 1))


class Pointwise(nn.Module):
    """Takes `(batch, position, 16)`. Its layer sees the tokens as `arrange` lays them out."""

    def __init__(self, arrange, length=None):
        super().__init__()
        self.layer, self.arrange = nn.Linear(16, 16, bias=False), arrange
        self.positions = torch.zeros(length or 1, 16)

    def forward(self, x, attention_mask):
        x = x + self.positions + 0 * attention_mask[..., None]
        return self.layer(self.arrange(x)).sum()


def low_rank_tokens(real):
    """The real tokens span three dimensions, and the padding all of them."""
    x = torch.randn(*real.shape, 3) @ torch.randn(3, 16)
    return x.where(real[..., None], torch.randn_like(x))


def assert_exact_on_real_tokens(model, real, **options):
    x = low_rank_tokens(real)
    expected = model.layer(x[real])
    compress(model, rank=3, calibration=[{"x": x, "attention_mask": real}], **options)
    assert (model.layer(x[real]) - expected).norm() < 2e-3 * expected.norm()


LAYOUTS = {
    "batch first": lambda x: x,
    "positions first": lambda x: x.transpose(0, 1),
    "flattened": lambda x: x.flatten(0, 1),
    "flattened, positions first": lambda x: x.transpose(0, 1).flatten(0, 1),
}


@pytest.mark.parametrize("batch", [12, 9])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_is_learned_from_the_model(layout, batch):
    assert_exact_on_real_tokens(Pointwise(LAYOUTS[layout]), real_tokens(batch, 12))


def test_doubt_warns_and_the_option_settles_it():
    real, arrange = real_tokens(12, 12), LAYOUTS["positions first"]
    with pytest.warns(CompressionWarning, match="batch_first=False"):
        assert_exact_on_real_tokens(Pointwise(LAYOUTS["batch first"], length=12), real)
    assert_exact_on_real_tokens(Pointwise(arrange, length=12), real, batch_first=False)
    assert_exact_on_real_tokens(Pointwise(arrange, length=12), real[:9])


def test_model_that_never_reads_its_mask_leaves_doubt():
    class Ignoring(Pointwise):
        def forward(self, x, attention_mask):
            return self.layer(x)

    with pytest.warns(CompressionWarning, match="batch_first=False"):
        assert_exact_on_real_tokens(Ignoring(None), real_tokens(12, 12))


def assert_same_result(model, batches, **options):
    models = [copy.deepcopy(model) for _ in batches]
    for own, batch in zip(models, batches, strict=True):
        report = compress(own, calibration=[batch] * 2, **options)
    for name in (layer.name for layer in report.layers if layer.rank):
        first, second = (weight_of(own, name).detach() for own in models)
        assert (first - second).norm() < 2e-3 * first.norm(), name


@pytest.mark.parametrize("options", [{"rank": 5}, {"ratio": 0.4, "refit": 1}])
@pytest.mark.parametrize("batch_first", [False, True])
def test_pytorchs_transformer_with_all_sizes_equal(batch_first, options):
    model = nn.Transformer(16, 2, 2, 2, 32, batch_first=batch_first)
    real, batches = {"src": real_tokens(12, 12), "tgt": real_tokens(12, 12)}, [{}, {}]
    for name, mask in real.items():
        x = torch.randn(12, 12, 16)
        for batch in batches:
            filled = x.where(mask[..., None], torch.randn_like(x))
            batch[name] = filled if batch_first else filled.transpose(0, 1)
            batch[f"{name}_key_padding_mask"] = ~mask
            batch["memory_key_padding_mask"] = ~real["src"]
    assert_same_result(model, batches, **options)


def test_decoder_is_found_without_its_name():
    t5, _ = MODELS["t5"]()

    class Renamed(nn.Module):
        def __init__(self):
            super().__init__()
            self.reader, self.writer = t5.encoder, t5.decoder

        def forward(self, input_ids, attention_mask, decoder_input_ids, decoder_attention_mask):
            memory = self.reader(input_ids, attention_mask)[0]
            return self.writer(decoder_input_ids, decoder_attention_mask, memory, attention_mask)[0]

    ids, real = torch.randint(60, (2, 9, 12)), [real_tokens(9, 12), real_tokens(9, 12)]
    batches = [
        (ids[0].where(real[0], x), real[0], ids[1].where(real[1], x), real[1]) for x in (3, 9)
    ]
    assert_same_result(Renamed(), batches, rank=4, include="*.block")


def test_patches_of_a_picture_are_not_masked_like_text_of_their_length():
    vision = SIZES | {"image_size": 12, "patch_size": 4}  # Nine patches and a class token.
    model = hf.CLIPModel(hf.CLIPConfig(text_config=SIZES, vision_config=vision))
    batch = {"input_ids": torch.randint(60, (6, 10)), "pixel_values": torch.randn(6, 3, 12, 12)}
    batches = [batch, batch | {"attention_mask": real_tokens(6, 10).long()}]
    assert_same_result(model, batches, rank=4, include="vision_model.encoder")


@pytest.mark.parametrize("name", ["t5", "longformer"])
def test_square_batch_gives_what_its_parts_give(name):
    """T5 looks up pairs of positions. Longformer pads its input, and uses both layouts."""
    batch = {
        "input_ids": torch.randint(3, 60, (12, 12)),
        "attention_mask": real_tokens(12, 12).long(),
    }
    if name == "t5":
        model, include = MODELS["t5"]()[0].encoder, "block"
    else:
        model = hf.LongformerModel(hf.LongformerConfig(**SIZES, attention_window=4))
        include = ["*.query", "*.dense"]
    parts = [{key: x[rows] for key, x in batch.items()} for rows in (slice(5), slice(5, None))]
    other = copy.deepcopy(model)
    compress(model, rank=4, calibration=[batch], include=include)
    compress(other, rank=4, calibration=parts, include=include)
    torch.testing.assert_close(
        *(decompress(x).state_dict() for x in (model, other)), atol=1e-3, rtol=0
    )
