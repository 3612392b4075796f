"""Size and quality of compressed MiniLM whose factors bitsandbytes or torchao quantizes."""

import argparse
import copy
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import nn
from transformers import AutoModel, BitsAndBytesConfig, TorchAoConfig

from torch_isvd import compress

from .compression import Task, minilm
from .measure import machine, print_table

LABELS = {"none": "none", "nf4": "bitsandbytes NF4", "int8": "torchao int8"}


def recipe(quantizer: str) -> Any:
    if quantizer == "nf4":
        options = {"bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True}
        return BitsAndBytesConfig(load_in_4bit=True, **options)
    from torchao.quantization import Int8WeightOnlyConfig

    return TorchAoConfig(Int8WeightOnlyConfig())


def reloaded(model: Any, quantizer: str, prefix: str) -> tuple[nn.Module, int]:
    """The model after quantizing, saving and loading it, and the saved bytes under `prefix`."""
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(saved := Path(folder, "plain"))
        if quantizer != "none":
            options = {"quantization_config": recipe(quantizer), "device_map": "cpu"}
            model = AutoModel.from_pretrained(saved, **options)
            model.save_pretrained(saved := Path(folder, "quantized"))
        state = load_file(saved / "model.safetensors")
        size = sum(tensor.nbytes for key, tensor in state.items() if key.startswith(prefix))
        return AutoModel.from_pretrained(saved, device_map="cpu"), size


def rows(task: Task, arguments: argparse.Namespace) -> Iterator[list[str]]:
    for ratio in arguments.ratios:
        model = copy.deepcopy(task.model)
        if ratio < 1:  # A ratio of 1 stands for the dense model.
            options = {name: getattr(arguments, name) for name in ("pivot", "refit", "multiple_of")}
            given = {"calibration": task.calibration, "include": task.prefix}
            compress(model, ratio=ratio, **given, **options)
        for quantizer in arguments.quantizers:
            small, size = reloaded(model, quantizer, task.prefix)
            with torch.no_grad():
                scores = [score(small) for score in task.scores.values()]
            yield [f"{100 * ratio:.0f} %", LABELS[quantizer], f"{size / 1e6:.2f}", *scores]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratios", nargs="+", type=float, default=[1, 0.85, 0.55])
    parser.add_argument("--quantizers", nargs="+", choices=LABELS, default=["int8", "nf4"])
    parser.add_argument("--multiple-of", type=int, default=64)
    parser.add_argument("--pivot", action="store_true")
    parser.add_argument("--refit", action="store_true")
    arguments, task = parser.parse_args(), minilm()
    print(machine())
    print_table(["Kept", "Quantizer", "Encoder (MB)", *task.scores], rows(task, arguments))
