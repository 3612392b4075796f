"""Small random models. Each builder gives the model and one batch of its inputs."""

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
    "convolutional": lambda: (convolutional(), {"input": _waves(4, 3, 10, 10)}),
}


def output_of(model, batch):
    with torch.no_grad():
        output = model.eval()(**batch)
    return output if isinstance(output, torch.Tensor) else output[0]


def count(model):
    return sum(parameter.numel() for parameter in model.parameters())
