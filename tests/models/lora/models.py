"""Small models, adapters that peft makes for them, and the changes that peft reads from one."""

import copy
import json

import peft
import torch
import transformers
from torch import nn

from ...cli.running import run

SIZES = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 2, "vocab_size": 40}
IDS = torch.arange(3, 27).view(2, 12)


class Mixed(nn.Module):
    """Every kind of layer, with one name that is the end of another."""

    def __init__(self):
        super().__init__()
        self.embed, self.line = nn.Embedding(40, 12), nn.Conv1d(12, 12, 3, padding=1)
        self.plane, self.head = nn.Conv2d(12, 8, (3, 2), stride=2), nn.Linear(8, 10)
        self.last = nn.ModuleDict({"head": nn.LayerNorm(10)})

    def forward(self, ids):
        image = self.line(self.embed(ids).mT).unflatten(2, (3, 4))
        return self.last.head(self.head(self.plane(image).flatten(2).mT))


def llama(**options):
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES | options))


def gpt2():
    config = transformers.GPT2Config(vocab_size=40, n_embd=16, n_layer=2, n_head=2, n_positions=16)
    return transformers.GPT2LMHeadModel(config)


def vit():
    return transformers.ViTModel(transformers.ViTConfig(**SIZES, image_size=8, patch_size=4))


@torch.no_grad()
def output_of(model):
    images = torch.linspace(-1, 1, 384).sin().view(2, 3, 8, 8)
    result = model.eval()(images if getattr(model, "main_input_name", 0) == "pixel_values" else IDS)
    return result if isinstance(result, torch.Tensor) else result[0]


def assert_same(found, expected):
    torch.testing.assert_close(output_of(found), output_of(expected), atol=1e-4, rtol=1e-4)


def adapted(model, targets, **settings):
    """A copy of `model` with an adapter whose factors are random."""
    config = peft.LoraConfig(target_modules=targets, init_lora_weights=False, **settings)
    result = peft.get_peft_model(copy.deepcopy(model), config)
    for name, parameter in result.named_parameters():
        if "lora_" in name:
            nn.init.normal_(parameter, std=0.2)
    return result


def nudged(model, *endings):
    tuned = copy.deepcopy(model)
    for name, parameter in tuned.named_parameters():
        if name.endswith(endings):
            parameter.data += 0.1 * torch.randn_like(parameter)
    return tuned


def loaded(model, folder):
    return peft.PeftModel.from_pretrained(copy.deepcopy(model), folder)


def changes(model):
    """Each adapted layer's change in double precision, as peft computes it."""
    return {
        name: layer.get_delta_weight("default").detach().double().flatten(1)
        for name, layer in model.base_model.model.named_modules()
        if isinstance(layer, peft.tuners.lora.LoraLayer)
    }


def least_error(change, rank):
    return float(torch.linalg.svdvals(change)[rank:].norm() / change.norm())


def report_of(*words):
    status, out, errors = run(*words, "--json")
    assert status == 0, errors
    return json.loads(out)
