"""Matching the tensors of a base checkpoint with those of a tuned one."""

import re
from pathlib import Path

import torch
from torch import Tensor

from ..._files.checkpoints import Checkpoint
from ..._files.model_folders import empty_diffusers_model, empty_model, is_transformers_folder
from .adapters import is_adapter
from .architecture import architecture_of, guess_architecture
from .renaming import RenamedCheckpoint

# Constants that older versions of transformers saved, and newer ones compute.
_OLD_BUFFERS = re.compile(r"(position_ids|rotary_emb\.inv_freq|attn\.(masked_)?bias)$")
# The name of the first list of layers in a tensor's name, such as `model.layers.`.
_LAYER_LIST = re.compile(r"((?:[^.]+\.)*?)\d+\.")
# Rounding x to a format of precision eps has a mean squared error of (eps x / m)² / 12, where m is
# the significand. Over significands that are spread evenly in logarithm, 1 / m² averages 0.54.
_ROUNDING_VARIANCE = 0.54 / 12


class Comparison:
    """Two checkpoints, whose tensors go by their names in the tuned model."""

    def __init__(self, base: Path, tuned: Path, *, trust_remote_code: bool) -> None:
        for path in (base, tuned):
            if is_adapter(path) and not is_transformers_folder(path):
                raise ValueError(f"{path} is an adapter, not a model; resize-lora lowers its rank")
        checkpoints = Checkpoint(base), Checkpoint(tuned)
        self.files = [file for checkpoint in checkpoints for file in checkpoint.files]
        self.folders = [path.parent if path.is_file() else path for path in (base, tuned)]
        models = [
            empty_model(folder, checkpoint, trust_remote_code=trust_remote_code)
            for folder, checkpoint in zip(self.folders, checkpoints, strict=True)
            if is_transformers_folder(folder)
        ]
        model = models[-1] if models else None
        self.base, self.tuned = (RenamedCheckpoint(side, model) for side in checkpoints)
        for folder, checkpoint in zip(self.folders[::-1], checkpoints[::-1], strict=True):
            if model is None:
                model = empty_diffusers_model(folder, checkpoint)
        self.architecture = (
            guess_architecture(self.tuned.outline) if model is None else architecture_of(model)
        )
        self.in_model = set(self.architecture.tensors)
        """The tensors that the tuned model has a place for."""
        ties = (tie for model in models for tie in model.all_tied_weights_keys.items())
        self.tied: dict[str, str] = dict(tie for tie in ties if self.in_model.issuperset(tie))
        """For each weight that the model does not store, the one that it shares."""
        for first, second in self.tied.items():
            self.base.tie(first, second)
            self.tuned.tie(first, second)
        self.names = [
            name
            for name in self.tuned.outline | self.base.outline
            if name in self.in_model or not _OLD_BUFFERS.search(name)
        ]

    @property
    def is_guessed(self) -> bool:
        """Whether the kinds of layer come from names and shapes, because no model is described."""
        return self.architecture.model_class is None

    def mismatch(self, name: str) -> str | None:
        """Why the two tensors of this name cannot be subtracted, or `None`."""
        base, tuned = self.base.outline.get(name), self.tuned.outline.get(name)
        if base is None or tuned is None:
            return f"is only in the {'tuned' if base is None else 'base'} checkpoint"
        if base.shape == tuned.shape:
            return None
        return f"is {tuple(base.shape)} in the base checkpoint and {tuple(tuned.shape)} when tuned"

    def is_head_or_vocabulary(self, name: str) -> bool:
        """Whether another head or more tokens explain a mismatch, so that it is one model still."""
        base, tuned = self.base.outline.get(name), self.tuned.outline.get(name)
        if base is not None and tuned is not None:
            return 0 < base.ndim == tuned.ndim <= 2 and base.shape[1:] == tuned.shape[1:]
        # A head is a whole module, and is not one more layer in a list that both models have.
        layers = _LAYER_LIST.match(name)
        start = layers[1] if layers else name[: name.rfind(".") + 1]
        lacking = self.base if base is None else self.tuned
        return not any(other.startswith(start) for other in lacking.outline)


def is_plain_float(tensor: Tensor) -> bool:
    """Whether it is not quantized. Integers and float8 mean nothing without their scales."""
    return tensor.is_floating_point() and tensor.itemsize > 1


def are_equal(base: Tensor, tuned: Tensor) -> bool:
    """Whether `tuned` is `base`, perhaps saved in another precision."""
    if is_plain_float(base) and is_plain_float(tuned):
        base = base.to(tuned.dtype)
    # As bytes, so that NaN equals itself.
    return base.dtype == tuned.dtype and torch.equal(
        *(x.contiguous().view(-1).view(torch.uint8) for x in (base, tuned))
    )


def relative_change(base: Tensor, tuned: Tensor) -> float | None:
    dtype = torch.complex64 if base.is_complex() or tuned.is_complex() else torch.float32
    base, tuned = base.to(dtype), tuned.to(dtype)
    change = (tuned - base).norm() / torch.maximum(base.norm(), tuned.norm())
    return float(change) if change.isfinite() else None


def rounding_share(tuned: Tensor, change: Tensor) -> float:
    """An estimate of the share of `change`'s energy that comes from rounding `tuned` to 16 bits.

    The values show the precision, because a rounded weight may have been saved in float32 again.
    """
    formats = (torch.bfloat16, torch.float16)
    dtype = next((x for x in formats if torch.equal(tuned.to(x).to(tuned.dtype), tuned)), None)
    if dtype is None:
        return 0.0
    changes = torch.linalg.vector_norm(change, dim=-1).cpu().double()
    sizes = torch.linalg.vector_norm(tuned, dim=-1, dtype=change.dtype).double()
    # A row that did not change, such as an unused token's, was not rounded again.
    noise = _ROUNDING_VARIANCE * torch.finfo(dtype).eps ** 2 * sizes[changes > 0].square().sum()
    return min(float((noise / changes.square().sum()).nan_to_num()), 1.0)
