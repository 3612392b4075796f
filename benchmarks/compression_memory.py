"""Time and peak memory of calibrating a random bfloat16 Llama, and the formula for Llama-3-8B."""

import argparse
import warnings

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from torch_isvd import compress
from torch_isvd._cli.options import byte_size
from torch_isvd._models.factorize.budget import Size
from torch_isvd._models.factorize.memory import Need, least_bytes

from .measure import machine, print_table, seconds
from .resident import resident_growth

# Width, feed-forward width, blocks, heads, key and value heads, vocabulary.
SHAPES = {
    "tiny": (128, 384, 4, 4, 2, 512),
    "1b": (1024, 4096, 62, 16, 4, 32000),
    "8b": (4096, 14336, 32, 32, 8, 128256),
}


def llama(shape: str, device: str) -> torch.nn.Module:
    names = "hidden_size intermediate_size num_hidden_layers num_attention_heads"
    names += " num_key_value_heads vocab_size"
    config = LlamaConfig(**dict(zip(names.split(), SHAPES[shape], strict=True)), use_cache=False)
    with torch.device(device):
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)


def formula(model: torch.nn.Module, *, pivot: bool) -> int:
    """The least `max_memory` that `compress` accepts with `ratio` and calibration."""
    layers = [x for x in model.modules() if isinstance(x, (torch.nn.Linear, torch.nn.Embedding))]
    sizes = [
        Size((1, *x.weight.shape), 0, pivot and isinstance(x, torch.nn.Linear)) for x in layers
    ]
    return least_bytes((Need.of(size, size.largest_rank, 4) for size in sizes), calibrated=True)


def gigabytes(count: int) -> str:
    return f"{count / 1e9:.2f} GB"


def weights(model: torch.nn.Module) -> list[str]:
    return [f"{model.num_parameters() / 1e9:.2f} billion", gigabytes(2 * model.num_parameters())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", choices=SHAPES, default="1b")
    parser.add_argument("--max-memory", type=byte_size, default="2GB")
    parser.add_argument("--tokens", type=int, default=16, help="in each of two batches")
    arguments = parser.parse_args()
    print(machine())
    models = {shape: llama(shape, "meta") for shape in (arguments.shape, "8b")}
    print_table(
        ["Parameters", "Weights", "Least `max_memory`", "With `pivot`"],
        (
            [*weights(model), *(gigabytes(formula(model, pivot=x)) for x in (False, True))]
            for model in models.values()
        ),
    )
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "the relative error")  # The weights are random.
    model = llama(arguments.shape, "cpu")
    row = [*weights(model), gigabytes(arguments.max_memory)]
    samples = ({"input_ids": torch.randint(500, (1, arguments.tokens))} for _ in range(2))
    options = {"ratio": 0.7, "calibration": samples, "max_memory": arguments.max_memory}
    with resident_growth() as growth:
        taken = seconds(lambda: compress(model, **options))
    row += [gigabytes(growth()), f"{taken:.0f} s", weights(model)[1]]
    header = ["Parameters", "Weights", "`max_memory`", "Peak beside them", "Time", "Weights after"]
    print_table(header, [row])
