"""Matching the tensors of a base checkpoint with those of a tuned one."""

import re
from pathlib import Path

from torch import Tensor

from ..._files.checkpoints import Checkpoint
from ..._files.model_folders import empty_model, is_transformers_folder
from .adapters import is_adapter
from .architecture import architecture_of, guess_architecture, names_in_model

# Constants that older versions of transformers saved, and newer ones compute.
_OLD_BUFFERS = re.compile(r"(position_ids|rotary_emb\.inv_freq|attn\.(masked_)?bias)$")


class Pair:
    """Two checkpoints, whose tensors go by their names in the model."""

    def __init__(self, base: Path, tuned: Path, *, trust_remote_code: bool) -> None:
        for path in (base, tuned):
            if is_adapter(path) and not is_transformers_folder(path):
                raise ValueError(f"{path} is an adapter, not a model; resize-lora lowers its rank")
        self._sides = Checkpoint(base), Checkpoint(tuned)
        self.files = [file for side in self._sides for file in side.files]
        folders = [path.parent if path.is_file() else path for path in (base, tuned)]
        models = [
            empty_model(folder, trust_remote_code=trust_remote_code)
            for folder in folders
            if is_transformers_folder(folder)
        ]
        self.is_guessed = not models
        """Whether the kinds of layer come from names and shapes, for want of a config.json."""
        self.tied: dict[str, str] = {}
        """For each weight that the model does not store, the one that it shares."""
        if models:  # The tuned one's class is the one that the adapter is for.
            self.architecture = architecture_of(models[-1])
            self._keys = [
                names_in_model(models[-1], [key for key in side if not _OLD_BUFFERS.search(key)])
                for side in self._sides
            ]
            self.tied = {a: b for model in models for a, b in model.all_tied_weights_keys.items()}
            for keys in self._keys:  # A file has one of two tied weights. Both names lead to it.
                for first, second in self.tied.items():
                    if key := keys.get(first, keys.get(second)):
                        keys.update({first: key, second: keys.get(second, key)})
        else:
            self.architecture = guess_architecture(self._sides[1].outline)
            self._keys = [{key: key for key in side} for side in self._sides]
        self.names = list(self._keys[1] | self._keys[0])

    def mismatch(self, name: str) -> str | None:
        """Why the two tensors of this name cannot be subtracted, or `None`."""
        base, tuned = (
            tuple(side.outline[keys[name]].shape) if name in keys else None
            for side, keys in zip(self._sides, self._keys, strict=True)
        )
        if base is None or tuned is None:
            return f"is only in the {'tuned' if base is None else 'base'} checkpoint"
        return None if base == tuned else f"is {base} in the base checkpoint and {tuned} when tuned"

    def read(self, name: str) -> tuple[Tensor, Tensor]:
        base, tuned = (side[keys[name]] for side, keys in zip(self._sides, self._keys, strict=True))
        return base, tuned
