"""A checkpoint's tensors as transformers loads them: renamed, and with experts stacked."""

import contextlib
import copy
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..._files.checkpoints import Checkpoint
from ..._support.extras import require


class RenamedCheckpoint:
    """Reads tensors by their names in `model`, or by their keys in the file if that is `None`.

    Files keep older names, may lack the prefix of the base model, and may store in parts what the
    model holds as one tensor. A tensor that the model has no place for keeps its key.
    """

    def __init__(self, checkpoint: Checkpoint, model: Any) -> None:
        self._checkpoint, self._model = checkpoint, model
        self._keys = {key: key for key in checkpoint}
        # For a tensor that is converted: the first result's name, and each key with its pattern.
        self._conversions: dict[str, tuple[str, list[tuple[str, str]]]] = {}
        self._converters: dict[str, Any] = {}
        self.outline = dict(checkpoint.outline)
        """Every tensor's shape and dtype, as a tensor on the meta device."""
        if model is not None:
            self._rename()

    def __getitem__(self, name: str) -> Tensor:
        if name in self._conversions:
            return self._convert(*self._conversions[name], self._checkpoint)[name]
        return self._checkpoint[self._keys[name]]

    def tie(self, first: str, second: str) -> None:
        """A file has only one of two tied weights. Let both names lead to it."""
        for name, other in ((first, second), (second, first)):
            if name not in self.outline and other in self._keys:
                self._keys[name], self.outline[name] = self._keys[other], self.outline[other]

    def _rename(self) -> None:
        loading = require("transformers.core_model_loading", "transformers")
        mapping = require("transformers.conversion_mapping", "transformers")
        changes, state = mapping.get_model_conversion_mapping(self._model), self._model.state_dict()
        renamings = [x for x in changes if isinstance(x, loading.WeightRenaming)]
        converters = [x for x in changes if isinstance(x, loading.WeightConverter)]
        self._converters = {pattern: x for x in converters for pattern in x.source_patterns}
        self._keys, parts = {}, defaultdict(list)
        for key in self._checkpoint:
            name, pattern = loading.rename_source_key(
                key, renamings, converters, self._model.base_model_prefix, state
            )
            self._keys[name if name in state and pattern is None else key] = key
            if name in state and pattern is not None:
                parts[name].append((key, pattern))
        self.outline = {name: self._checkpoint.outline[key] for name, key in self._keys.items()}
        for first, sources in parts.items():
            # Parts that do not fit together keep their keys, and so are reported as unknown.
            with contextlib.suppress(RuntimeError, ValueError):
                results = self._convert(first, sources, self._checkpoint.outline)
                for key, _ in sources:
                    del self._keys[key], self.outline[key]
                self.outline |= results
                self._conversions |= dict.fromkeys(results, (first, sources))

    def _convert(
        self, first: str, sources: list[tuple[str, str]], tensors: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        converter = copy.deepcopy(self._converters[sources[0][1]])
        for key, pattern in sources:
            converter.add_tensor(first, key, pattern, tensors[key])
        results = converter.convert(first, model=self._model, config=self._model.config)
        return {name: x[0] if isinstance(x, list) else x for name, x in results.items()}
