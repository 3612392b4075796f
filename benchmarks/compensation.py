"""What `compensate` gives back to quantized MiniLM and SmolLM2. Needs `peft` and `bitsandbytes`."""

import argparse
import functools
import tempfile
from pathlib import Path

import peft
import torch

from torch_isvd import compensate
from torch_isvd._models.lora.adapters import write_adapter

from .compression import Task, cost_of, minilm, smollm2, uniform_svd
from .measure import machine, print_table
from .rounding import linear_layers, rounded, with_bitsandbytes

# The model, its bits or "nf4" for bitsandbytes, and the rank.
ROWS = {
    "minilm-3": (minilm, 3, 16),
    "minilm-4": (minilm, 4, 8),
    "minilm-nf4": (minilm, "nf4", 8),
    "smollm2-3": (smollm2, 3, 16),
}
METHODS = {
    "none": "no adapter",
    "plain": "SVD of the error",
    "whitened": "calibrated SVD of the error",
    "rank": "`rank`",
    "ratio": "`ratio`",
    "refit": "`ratio` and `refit`",
}


def weight_of(layer: torch.nn.Linear) -> torch.Tensor:
    return peft.utils.integrations.dequantize_module_weight(layer)


def write(task: Task, model: torch.nn.Module, method: str, rank: int, folder: Path) -> None:
    """Each method's adapter has as many parameters as one of this rank."""
    layers = linear_layers(task.model, task.prefix)
    if method in ("plain", "whitened"):
        errors = {
            name: x.weight - weight_of(model.get_submodule(name)) for name, x in layers.items()
        }
        factors = uniform_svd(task, whitened=method == "whitened", matrices=errors)
        write_adapter(folder, {k: (B[:, :rank], A[:rank]) for k, (B, A) in factors.items()}, model)
        return
    weights = [layer.weight for layer in layers.values()]
    ratio = rank * sum(sum(x.shape) for x in weights) / sum(x.numel() for x in weights)
    options = {"rank": rank} if method == "rank" else {"ratio": ratio, "refit": method == "refit"}
    given = {"calibration": task.calibration, "include": task.prefix}
    compensate(model, task.model, folder, **given, **options)


def rows(task: Task, bits: int | str, rank: int, methods: list[str]):
    for method in methods:
        quantize = with_bitsandbytes if bits == "nf4" else functools.partial(rounded, bits=bits)
        model, cost = quantize(task.model, task.prefix), ["", ""]
        if method != "none":
            with tempfile.TemporaryDirectory() as folder:
                cost = cost_of(functools.partial(write, task, model, method, rank, Path(folder)))
                model = peft.PeftModel.from_pretrained(model, folder).eval()
        with torch.no_grad():
            scores = [score(model) for score in task.scores.values()]
        yield [METHODS[method], *scores, *cost]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    print(machine())
    for name in arguments.rows:
        build, bits, rank = ROWS[name]
        task = build()
        header = [f"{name}, rank {rank}", *task.scores, "Time", "Peak memory"]
        print_table(header, rows(task, bits, rank, arguments.methods))
