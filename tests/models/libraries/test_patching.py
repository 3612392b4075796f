"""Libraries, and versions of them, that torch_isvd does not know."""

import warnings
from types import SimpleNamespace

import huggingface_hub
import pytest
import torch
import transformers.modeling_utils
from torch import nn

from torch_isvd import compress, load
from torch_isvd._models.libraries.patching import apply_first

PACKAGE = "torch_isvd._models.libraries"


def patch(module, library, *names):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        apply_first([f"{PACKAGE}.{library}:{name}" for name in names], module)


@pytest.mark.parametrize(
    ("library", "loader"),
    [("transformers", None), ("transformers", lambda model, files: None), ("diffusers", None)],
)
def test_an_unknown_version_saves_dense_models_and_refuses_compressed_ones(library, loader):
    class Model(nn.Sequential):
        resize_token_embeddings = transformers.PreTrainedModel.resize_token_embeddings
        initialize_weights = transformers.PreTrainedModel.initialize_weights

        def save_pretrained(self, save_directory):
            save_directory.append(self)

    before, written = dict(vars(Model)), []
    module = SimpleNamespace(PreTrainedModel=Model, ModelMixin=Model)
    if loader is not None:
        module.convert_and_load_state_dict_in_model = loader
    patch(module, library, "patch_models", "refuse_saving")
    assert [name for name, x in vars(Model).items() if x is not before[name]] == ["save_pretrained"]
    (model := Model(nn.Linear(30, 30))).save_pretrained(written)
    compress(model, rank=2)
    with pytest.raises(RuntimeError, match=r"nothing was written. Use torch_isvd\.save"):
        model.save_pretrained(written)
    assert written == [model]


def test_an_unknown_version_of_peft_is_left_alone():
    class LoraModel:
        @staticmethod
        def _create_new_module(lora_config, adapter_name, target): ...
        def _prepare_model(self, peft_config, model): ...

    before = dict(vars(LoraModel))
    patch(SimpleNamespace(LoraModel=LoraModel, ParamWrapper=object), "peft", "patch_lora")
    assert vars(LoraModel) == before


class Unknown(nn.Module, huggingface_hub.PyTorchModelHubMixin):
    """Its `from_pretrained` passes over missing and unexpected names."""

    def __init__(self):
        super().__init__()
        self.linear, self.attention = nn.Linear(32, 32), nn.MultiheadAttention(32, 2)

    def forward(self, x):
        return self.attention(x, x, self.linear(x))[0]


@pytest.mark.parametrize("include", ["linear", "attention.in_proj_weight"])
def test_an_unknown_library_fails_on_its_own_folder_which_load_reads(include, tmp_path):
    model, x = Unknown(), torch.randn(5, 32)
    compress(model, rank=4, include=include)
    model.save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match="size mismatch"):
        Unknown.from_pretrained(tmp_path)
    torch.testing.assert_close(load(Unknown(), tmp_path)(x), model(x))
    assert model.state_dict().keys() == dict(model.named_parameters()).keys()
