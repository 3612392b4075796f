"""The model that `torch-isvd inspect` and `compress` are given, and the weights chosen from it."""

import argparse
from pathlib import Path

from torch import Tensor

from .._files.checkpoints import checkpoint_files
from .._models.weights.selection import choose, unfit_dtype
from .options import add_json, add_selection

# The ends of two names that occur together only in a compressed model.
_FACTOR_PAIRS = [
    (".left", ".right"),
    (".pivots", ".coefficients"),
    ("weight_left", "weight_right"),
    (".weight", ".first.weight"),  # save_pretrained leaves a placeholder beside the factors.
]
# The files of a model folder, beside its weights, that loading it may read.
_OTHER_INPUTS = ("*.json", "*.txt", "*.model", "*.jinja", "*.py")


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, help="safetensors, a state dict, or a model folder")
    add_selection(parser)
    add_json(parser)


def inputs_of(source: Path) -> list[Path]:
    """What must not be overwritten."""
    others = [file for pattern in _OTHER_INPUTS for file in source.glob(pattern)]
    return [source, *checkpoint_files(source), *others]


def selected_weights(state: dict[str, Tensor], arguments: argparse.Namespace) -> dict[str, Tensor]:
    """The selected floating-point `.weight` tensors of 2 or more dimensions, by their own names."""
    for end, partner in _FACTOR_PAIRS:
        if any(key.endswith(end) and key.removesuffix(end) + partner in state for key in state):
            raise ValueError(
                f"{arguments.source} is already compressed; give the original, or load it into "
                "its model and save that after torch_isvd.decompress"
            )
    keys = [
        key
        for key, tensor in state.items()
        if (key == "weight" or key.endswith(".weight"))
        and tensor.ndim >= 2
        and tensor.numel() > 0
        and not unfit_dtype(tensor)
    ]
    if not keys:
        raise ValueError(f"{arguments.source} has no floating-point matrix named *.weight")
    names = ([key, key.removesuffix(".weight")] for key in keys)
    return {key: state[key] for key in choose(names, arguments.include, arguments.exclude)}
