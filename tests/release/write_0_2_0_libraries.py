"""How `0.2.0-libraries/` was written: with commit 4e90017 on the path, never with later code.

`transformers` ran under transformers 5.0.0, and `diffusers` under diffusers 0.43.0.
"""

import sys
from pathlib import Path

import safetensors.torch
import torch
import transformers as hf

import torch_isvd

SIZES = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
SIZES |= {"num_hidden_layers": 1, "initializer_range": 0.3}
TEXT = SIZES | {"vocab_size": 20, "max_position_embeddings": 8}
VISION = SIZES | {"image_size": 8, "patch_size": 4}


def waves(*shape):
    return torch.arange(torch.Size(shape).numel()).view(shape).square().sin()


TOKENS, IMAGES = {"input_ids": torch.arange(3, 15).view(2, 6)}, {"pixel_values": waves(2, 3, 8, 8)}
SWIN = {"image_size": 8, "patch_size": 2, "embed_dim": 8, "window_size": 2, "mlp_ratio": 2}
SWIN |= {"depths": [1, 1], "num_heads": [1, 2], "initializer_range": 0.3}
SEGFORMER = {"num_encoder_blocks": 1, "depths": [1], "sr_ratios": [2], "hidden_sizes": [16]}
SEGFORMER |= {"patch_sizes": [3], "strides": [2], "num_attention_heads": [2], "mlp_ratios": [2]}

# Each family's class, the settings of its config, and its inputs. Later versions of transformers
# rename layers of all but the last two, and split one of Dinov2's in two.
FAMILIES = {
    "vit": ("ViTForImageClassification", VISION, IMAGES),
    "deit": ("DeiTModel", VISION, IMAGES),
    "beit": ("BeitModel", VISION, IMAGES),
    "swin": ("SwinModel", SWIN, IMAGES),
    "segformer": ("SegformerModel", SEGFORMER, IMAGES),
    "dinov2": ("Dinov2Model", VISION | {"use_swiglu_ffn": True, "mlp_ratio": 2}, IMAGES),
    "clip": ("CLIPVisionModel", VISION, IMAGES),
    "gpt_neox": ("GPTNeoXForCausalLM", TEXT, TOKENS),
    "gpt2": ("GPT2LMHeadModel", TEXT | {"bos_token_id": 1, "eos_token_id": 2}, TOKENS),
    "mixtral": ("MixtralForCausalLM", TEXT | {"num_key_value_heads": 1}, TOKENS),
}
AS_FILES = ("vit", "dinov2")  # These were also written by `torch_isvd.save`.


def family(name):
    kind, settings, _ = FAMILIES[name]
    return getattr(hf, kind)(getattr(hf, kind).config_class(**settings)).eval()


def write_transformers(folder):
    outputs = {}
    for index, (name, (_, _, inputs)) in enumerate(FAMILIES.items()):
        model = family(name)
        for key, parameter in model.named_parameters():
            if key.endswith("bias"):  # They start at zero, where a lost one would not show.
                parameter.data.normal_(std=0.3)
        torch_isvd.compress(model, rank=3, pivot=index % 2 == 1)
        model.save_pretrained(folder / name)
        if name in AS_FILES:
            torch_isvd.save(model, folder / f"{name}.safetensors")
        outputs[name] = model(**inputs)[0].detach().contiguous()
    safetensors.torch.save_file(outputs, folder / "outputs.safetensors")


def write_diffusers(folder):
    from diffusers import UNet2DModel

    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    model = UNet2DModel(8, block_out_channels=[8], layers_per_block=1, norm_num_groups=2, **blocks)
    torch_isvd.compress(model.eval(), rank=2)
    model.save_pretrained(folder / "unet")
    output = model(IMAGES["pixel_values"], 1).sample.detach().contiguous()
    safetensors.torch.save_file({"unet": output}, folder / "unet_output.safetensors")


if __name__ == "__main__":
    torch.manual_seed(0)
    {"transformers": write_transformers, "diffusers": write_diffusers}[sys.argv[1]](
        Path(sys.argv[2])
    )
