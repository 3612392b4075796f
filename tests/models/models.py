"""Small random models. Each builder gives the model and one batch of its inputs."""

import functools

import torch
import transformers as hf
from torch import nn

SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "vocab_size": 60}
SIZES |= {"intermediate_size": 64, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}


def _text(model, **more):
    ids = torch.arange(48).view(4, 12) * 7 % 59 + 1
    mask = (torch.arange(12) < torch.tensor([[12], [9], [7], [12]])).long()
    return model, {"input_ids": ids, "attention_mask": mask, **more}


def convolutional():
    return nn.Sequential(
        nn.Conv2d(3, 16, 3, padding=1, padding_mode="reflect"),
        nn.BatchNorm2d(16),
        nn.ReLU(inplace=True),
        nn.Conv2d(16, 32, 3, stride=2, groups=2),
        nn.ReLU(inplace=True),
        nn.Conv2d(32, 32, 3, groups=32),
        nn.Flatten(),
        nn.Linear(128, 10),
    )


class SamePadding(nn.Conv2d):
    def forward(self, x):
        return nn.functional.conv2d(nn.functional.pad(x, [1] * 4), self.weight, self.bias)


class Standardized(nn.Conv2d):
    def forward(self, x):
        return self._conv_forward(x, self.weight - self.weight.mean((1, 2, 3), True), self.bias)


class Experts(nn.Module):
    """Stored as (expert, inputs, outputs). Each takes its own slice of the batch."""

    def __init__(self):
        super().__init__()
        self.stack = nn.Parameter(torch.randn(3, 24, 40) / 5)

    def forward(self, input):
        return torch.bmm(input, self.stack)


def mlp(*sizes):
    return nn.Sequential(*map(nn.Linear, sizes, sizes[1:]))


def _whisper():
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 64}
    sides = {f"{side}_{key}": n for side in ("encoder", "decoder") for key, n in sizes.items()}
    tokens = {f"{name}_token_id": 1 for name in ("pad", "bos", "eos", "decoder_start")}
    lengths = {"max_source_positions": 16, "max_target_positions": 32}
    config = hf.WhisperConfig(
        vocab_size=60, num_mel_bins=8, d_model=32, **sides, **tokens, **lengths
    )
    inputs = {"input_features": _waves(4, 8, 32), "decoder_input_ids": _IDS}
    return hf.WhisperForConditionalGeneration(config), inputs


def _waves(*shape):
    return torch.arange(torch.Size(shape).numel()).view(shape).square().sin()


_IDS = torch.arange(24).view(4, 6)
MODELS = {
    "bert": lambda: _text(hf.BertForMaskedLM(hf.BertConfig(**SIZES, max_position_embeddings=32))),
    "gpt2": lambda: _text(hf.GPT2LMHeadModel(hf.GPT2Config(**SIZES, n_positions=32))),
    "llama": lambda: _text(hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES))),
    "opt": lambda: _text(hf.OPTForCausalLM(hf.OPTConfig(**SIZES, ffn_dim=64))),
    "mamba": lambda: _text(hf.MambaForCausalLM(hf.MambaConfig(**SIZES))),
    "mixtral": lambda: _text(
        hf.MixtralForCausalLM(hf.MixtralConfig(**SIZES, num_key_value_heads=1))
    ),
    "falcon": lambda: _text(hf.FalconForCausalLM(hf.FalconConfig(**SIZES))),
    "gemma3": lambda: _text(
        hf.Gemma3ForCausalLM(
            hf.Gemma3TextConfig(
                **SIZES, num_key_value_heads=1, head_dim=16, tie_word_embeddings=False
            )
        )
    ),
    "whisper": _whisper,
    "t5": lambda: _text(
        hf.T5ForConditionalGeneration(
            hf.T5Config(vocab_size=60, d_model=32, d_kv=8, d_ff=64, num_layers=1)
        ),
        decoder_input_ids=_IDS,
    ),
    "vit": lambda: (
        hf.ViTModel(hf.ViTConfig(**SIZES, image_size=8, patch_size=4)),
        {"pixel_values": _waves(4, 3, 8, 8)},
    ),
    "encoder": lambda: (
        nn.TransformerEncoder(nn.TransformerEncoderLayer(32, 2, 64, batch_first=True), 2),
        {"src": _waves(4, 6, 32), "src_key_padding_mask": _IDS % 6 > 4},
    ),
    "transformer": lambda: (
        nn.Transformer(32, 2, 1, 1, 64, batch_first=True),
        {"src": _waves(4, 6, 32), "tgt": _waves(4, 5, 32)},
    ),
    "subclasses": lambda: (
        nn.Sequential(SamePadding(8, 32, 3), nn.ReLU(), Standardized(32, 32, 3)),
        {"input": _waves(4, 8, 6, 6)},
    ),
    "experts": lambda: (Experts(), {"input": _waves(3, 50, 24)}),
    "convolutional": lambda: (convolutional(), {"input": _waves(4, 3, 10, 10)}),
}


# Each of these does something unusual with its weights, and is for the tests of that alone.
UNUSUAL = {
    "marian": lambda: _text(  # It does not save its position tables.
        hf.MarianMTModel(
            hf.MarianConfig(
                vocab_size=60,
                d_model=32,
                max_position_embeddings=32,
                pad_token_id=0,
                decoder_start_token_id=1,
                **{f"{side}_layers": 1 for side in ("encoder", "decoder")},
                **{f"{side}_ffn_dim": 32 for side in ("encoder", "decoder")},
            )
        ),
        decoder_input_ids=_IDS,
    ),
    "rwkv": lambda: _text(  # It rescales its weights when it starts or stops training.
        hf.RwkvForCausalLM(hf.RwkvConfig(**SIZES, rescale_every=1))
    ),
}


def output_of(model, batch):
    with torch.no_grad():
        output = model.eval()(**batch)
    output = output if isinstance(output, torch.Tensor) else output[0]
    padding = batch.get("src_key_padding_mask")  # What is computed there depends on the code path.
    return output if padding is None else output[~padding]


def weight_of(model, name):
    """The weight that a report calls `name`."""
    found = functools.reduce(getattr, name.split("."), model)
    return found.weight if isinstance(found, nn.Module) else found


def count(model):
    return sum(parameter.numel() for parameter in model.parameters())


def failing_backward(error):
    class Failing(torch.autograd.Function):
        forward = staticmethod(lambda context, x: x.clone())

        @staticmethod
        def backward(context, gradient):
            raise error

    model = mlp(30, 30, 30)
    model.register_forward_hook(lambda module, inputs, output: Failing.apply(output))
    return model
