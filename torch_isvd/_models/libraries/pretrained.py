"""What `save_pretrained` and `from_pretrained` need, in any library.

The weights file is the model's own state dict, and the factors' names and shapes in it say how to
rebuild the layers.
"""

import functools
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import nn

from ..layers.factors import Factors
from ..storage.state_names import (
    SavedWeight,
    factors_in,
    fits,
    keys_to_save,
    put_factors,
    saved_weights,
)
from ..weights.locations import WeightLocation, find_weights, join
from ..weights.swapping import install
from .quantizers import Quantizer


def factored_weights(model: nn.Module) -> list[WeightLocation]:
    return [location for location in find_weights(model) if location.is_factored]


def check_savable(model: nn.Module, locations: Iterable[WeightLocation]) -> None:
    """Raise if the folder could not be loaded again, as when a factor is pruned."""
    state = model.state_dict()
    for location in locations:
        for path in location.paths:
            keys_to_save(state, location, path)


def unknown_version(library: str) -> str:
    version = getattr(sys.modules.get(library), "__version__", "of this version")
    return f"torch_isvd cannot load compressed models with {library} {version}"


def refusing(save: Any, library: str) -> Any:
    """`save_pretrained` for a version of the library that could not load what it would write."""

    @functools.wraps(save)
    def save_pretrained(self: Any, *args: Any, **keywords: Any) -> Any:
        if factored_weights(self) and not saves_only_adapters(self, library):
            raise RuntimeError(
                f"{unknown_version(library)}, so nothing was written. Use torch_isvd.save and "
                "torch_isvd.load, call torch_isvd.decompress(model) first, or upgrade "
                f"{library} and torch_isvd"
            )
        return save(self, *args, **keywords)

    return save_pretrained


def saves_only_adapters(model: nn.Module, library: str) -> bool:
    return library == "transformers" and getattr(model, "_hf_peft_config_loaded", False)


def has_factors(keys: Iterable[str]) -> bool:
    """Whether a checkpoint with these names may be of a compressed model."""
    keys = list(keys)
    if any(key.endswith(("weight.right", "weight.pivots")) for key in keys):
        raise ValueError(
            "these weights are a file from torch_isvd.save or torch-isvd compress; build the "
            "model from its config, and fill it with torch_isvd.load(model, file)"
        )
    return any(key.endswith(("first.weight", "first._weight_qdata", "_right")) for key in keys)


def factor_like(
    model: nn.Module, state: dict[str, Any], quantizer: Quantizer | None, *, may_differ: bool
) -> None:
    """Give the empty model the factored weights of `state`, and make `state` fit it, in place.

    If sizes `may_differ`, a weight that its factors do not fit is left for the library to report.
    """
    saved = saved_weights(state)
    for location in find_weights(model):
        for weight in filter(None, map(saved.get, location.keys)):
            if quantizer is not None:
                quantizer.restore_dense_layer(location)
            factors = _outline(weight, location, state)
            if factors is not None and fits(location, factors):
                _factor_one(location, weight, factors, state, quantizer)
            elif not may_differ:
                raise ValueError(
                    f"the factors of {weight.key} do not fit its shape {location.shape}; to start "
                    "that layer afresh, pass ignore_mismatched_sizes=True"
                )
    if quantizer is not None:
        quantizer.warn_of_changes()


def _factor_one(
    location: WeightLocation,
    weight: SavedWeight,
    factors: Factors,
    state: dict[str, Any],
    quantizer: Quantizer | None,
) -> None:
    reshapes = quantizer is not None and quantizer.must_reshape(location, factors)
    # A layer can have become a subclass with its own forward since it was saved, or the reverse.
    if is_rewritten := reshapes or weight.is_layer == location.keeps_its_module:
        factors = factors_in(weight.read(state), location, weight.path) or factors
        factors = quantizer.reshaped(location, factors) if quantizer and reshapes else factors
    if not location.is_factored:
        install(location, factors)
        if quantizer is not None:
            quantizer.prepare_factors(location)
    if is_rewritten:
        weight.remove(state)
        put_factors(state, location, weight.path, factors.map(torch.Tensor.contiguous))
    state.pop(weight.key, None)


def _outline(
    weight: SavedWeight, location: WeightLocation, state: Mapping[str, Any]
) -> Factors | None:
    """Factors of the saved shapes, which need not hold the saved values."""
    if not weight.is_quantized:
        return factors_in(weight.read(state, on_meta=True), location, weight.path)
    # Quantized factors are packed, so their shapes follow from the layer and the rank.
    rank = int(state[weight.key][...]) if weight.key in state else 0
    if not rank and (data := state.get(join(weight.path, "first._weight_qdata"))) is not None:
        rank = len(data[...])  # Release 0.2.0 recorded no rank, and could save only torchao's.
    order = state[join(weight.path, "order")][...][None] if "order" in weight.parts else None
    groups, rows, columns = location.matrix_shape
    if by_columns := order is not None and location.pivots_columns:
        rows, columns = columns, rows
    rows -= 0 if order is None else rank
    if rank < 1 or rows < 0:
        raise ValueError(f"the quantized factors of {weight.key} have no valid rank")
    shapes = (groups, rows, rank), (groups, rank, columns)
    left, right = (torch.empty(shape, device="meta") for shape in shapes)
    return Factors(left, right, order, by_columns)
