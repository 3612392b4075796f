"""Folders that release 0.2.0 saved with transformers 5.0.0 or diffusers must open for good."""

import warnings
from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import load_file
from torch import nn

import torch_isvd

from .write_0_2_0_libraries import AS_FILES, FAMILIES, IMAGES, family

FILES = Path(__file__).parent / "0.2.0-libraries"


def check(name, read):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model = read()
    output = model(**FAMILIES[name][2])[0]
    expected = load_file(FILES / "outputs.safetensors")[name]
    torch.testing.assert_close(output, expected, atol=1e-4, rtol=0)
    # Only a layer that transformers has split in two may come back dense, and that is announced.
    is_split = any(key.endswith("gate_proj") for key, _ in model.named_modules())
    assert any("came back dense" in str(x.message) for x in seen) == is_split
    ranks = [x.rank for x in model.modules() if hasattr(x, "rank")]
    stored = [key for key in load_file(FILES / name / "model.safetensors") if ".first." in key]
    assert ranks == [3] * (len(stored) - is_split)


@pytest.mark.parametrize("name", FAMILIES)
def test_from_pretrained(name):
    def read():
        kind = getattr(transformers, FAMILIES[name][0])
        model, info = kind.from_pretrained(FILES / name, output_loading_info=True)
        assert not any(info.values())
        return model

    check(name, read)


@pytest.mark.parametrize("file", [*FAMILIES, *(f"{name}.safetensors" for name in AS_FILES)])
def test_load(file):
    name = file.removesuffix(".safetensors")
    check(name, lambda: torch_isvd.load(family(name), FILES / file))


def test_load_follows_the_renaming_of_a_model_inside_another(tmp_path):
    state = load_file(FILES / "deit/model.safetensors")
    torch.save({f"0.{key}": value for key, value in state.items()}, tmp_path / "model.pt")
    check("deit", lambda: torch_isvd.load(nn.Sequential(family("deit")), tmp_path)[0])


def test_diffusers_folder():
    diffusers = pytest.importorskip("diffusers.models.unets.unet_2d")
    model = diffusers.UNet2DModel.from_pretrained(FILES / "unet")
    expected = load_file(FILES / "unet_output.safetensors")["unet"]
    output = model(IMAGES["pixel_values"], 1).sample
    torch.testing.assert_close(output, expected, atol=1e-4, rtol=0)
