"""Draws docs/compression.png: MiniLM's size against its quality, by each way to shrink it."""

import argparse
import copy
import tempfile
from collections import defaultdict
from pathlib import Path

import peft
import torch
from matplotlib.figure import Figure
from safetensors.torch import load_file

from torch_isvd import compress

from .compensation import write
from .compression import Task, minilm
from .measure import print_table
from .rounding import linear_layers, rounded, rounded_bytes

RATIOS = (0.3, 0.5, 0.8)
ADAPTER_RANKS = {3: 16, 4: 8}  # By the bits of the rounded weights.
HALF = 2  # Bytes of a number that is not quantized.


def measure(task: Task, refit: bool) -> dict[str, list[tuple[float, float]]]:
    """For each recipe, the megabytes of the encoder's weights and the cosine, point by point."""
    points, prefix = defaultdict(list), task.prefix

    @torch.no_grad()
    def add(recipe: str, size: float, model: torch.nn.Module) -> None:
        points[recipe].append((size / 1e6, float(task.scores["Cosine"](model))))

    for bits in (3, 4, 8):
        model, size = rounded(task.model, prefix, bits), rounded_bytes(task.model, prefix, bits)
        add("rounded to 3, 4 and 8 bits", size, model)
        if bits in ADAPTER_RANKS:
            with tempfile.TemporaryDirectory() as folder:
                write(task, model, "refit" if refit else "ratio", ADAPTER_RANKS[bits], Path(folder))
                adapter = load_file(Path(folder, "adapter_model.safetensors"))
                size += HALF * sum(x.numel() for x in adapter.values())
                add("rounded, then compensate", size, peft.PeftModel.from_pretrained(model, folder))
    for ratio in RATIOS:
        model = copy.deepcopy(task.model)
        compress(model, ratio=ratio, calibration=task.calibration, include=prefix, refit=refit)
        numbers = sum(x.weight.numel() for x in linear_layers(model, prefix).values())
        add("compress, at 16 bits", HALF * numbers, model)
        for bits in (8, 4):
            size = rounded_bytes(model, prefix, bits)
            add(f"compress, then rounded to {bits} bits", size, rounded(model, prefix, bits))
    return points


def draw(points: dict[str, list[tuple[float, float]]], path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for recipe, own in points.items():
        axes.plot(*zip(*own, strict=True), "o-", label=recipe)
    axes.set(title="MiniLM: size against quality", xlabel="the encoder's weights (MB)")
    axes.set(ylabel="cosine with the original's embeddings", xlim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/compression.png"))
    parser.add_argument("--no-refit", action="store_true", help="for a quick run")
    arguments = parser.parse_args()
    found = measure(minilm(), not arguments.no_refit)
    cells = ([name, f"{size:.1f}", f"{y:.3f}"] for name, own in found.items() for size, y in own)
    print_table(["Recipe", "Weights (MB)", "Cosine"], cells)
    draw(found, arguments.output)
