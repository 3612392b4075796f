"""Compressed models in diffusers."""

import pytest
import torch
from safetensors.torch import load_file

from testkit.matrices import relative_error
from torch_isvd import compress, load

pytest.importorskip("diffusers.models.modeling_utils")
import diffusers


def unet():
    model = diffusers.UNet2DConditionModel(
        block_out_channels=(16, 16),
        layers_per_block=1,
        cross_attention_dim=16,
        norm_num_groups=4,
        attention_head_dim=2,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
    )
    return model.eval(), (torch.randn(1, 4, 4, 4), 1, torch.randn(1, 7, 16))


def transformer():
    sizes = {"num_attention_heads": 2, "attention_head_dim": 32, "num_layers": 1, "sample_size": 4}
    model = diffusers.DiTTransformer2DModel(**sizes, num_embeds_ada_norm=50)
    return model.eval(), (torch.randn(2, 4, 4, 4), torch.tensor([1, 7]), torch.tensor([3, 4]))


@pytest.mark.parametrize("build", [unet, transformer])
@pytest.mark.parametrize(
    ("pivot", "saving", "loading"),
    [
        (False, {}, {}),
        (True, {"max_shard_size": "20KB"}, {"device_map": "cpu"}),
        (True, {"safe_serialization": False}, {"low_cpu_mem_usage": False}),
    ],
)
def test_from_pretrained_and_load_give_the_saved_model(build, pivot, saving, loading, tmp_path):
    model, inputs = build()
    compress(model, rank=4, pivot=pivot)
    model.save_pretrained(tmp_path, **saving)
    again, info = type(model).from_pretrained(tmp_path, output_loading_info=True, **loading)
    assert not any(info.values())
    for other in (again, load(build()[0], tmp_path)):
        torch.testing.assert_close(other.state_dict(), model.state_dict(), atol=0, rtol=0)
        torch.testing.assert_close(other(*inputs).sample, model(*inputs).sample)


def test_the_folder_does_not_fit_a_dense_model(tmp_path):
    compress(model := transformer()[0], rank=4)
    model.save_pretrained(tmp_path)
    state = load_file(tmp_path / "diffusion_pytorch_model.safetensors")
    with pytest.raises(RuntimeError, match="size mismatch"):
        transformer()[0].load_state_dict(state, strict=False)


@pytest.mark.filterwarnings("ignore:.*were pivoted")
@pytest.mark.parametrize(("library", "device"), [("bitsandbytes", "cuda"), ("torchao", "cpu")])
def test_quantized_on_loading_saved_and_reloaded(library, device, tmp_path):
    pytest.importorskip(library)
    if library == "torchao":
        from torchao.quantization import Int8WeightOnlyConfig

        config = diffusers.TorchAoConfig(Int8WeightOnlyConfig(version=2))
    elif not torch.cuda.is_available():
        pytest.skip("diffusers runs bitsandbytes only on a GPU")
    else:
        config = diffusers.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    model, inputs = transformer()
    compress(model, rank=20, pivot=True)
    model.save_pretrained(tmp_path)
    model, inputs = model.to(device), [x.to(device) if torch.is_tensor(x) else x for x in inputs]
    options = {"device_map": device, "torch_dtype": torch.float32}
    small = type(model).from_pretrained(tmp_path, quantization_config=config, **options)
    assert small.transformer_blocks[0].attn1.to_q.has_quantized_factors()
    assert relative_error(small(*inputs).sample, model(*inputs).sample) < 0.2
    small.save_pretrained(tmp_path / "small")
    again = type(model).from_pretrained(tmp_path / "small", **options)
    assert relative_error(again(*inputs).sample, small(*inputs).sample) < 1e-2
