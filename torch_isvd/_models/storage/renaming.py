"""Giving a file's tensors the names that they have in the running version of transformers.

transformers renames, splits and joins layers between its releases, and keeps rules that map the old
names of dense weights. A factored weight goes where those rules send its dense name. If they would
change its values, or it can no longer be factored, it is made dense and left to them.
"""

import copy
import importlib
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from ..layers.placeholders import is_placeholder
from ..report import some, warn
from ..weights.locations import find_weights
from .file_format import Contents
from .state_names import SavedWeight, dense_names, saved_weights


class Renaming:
    """transformers' rules for one model, which may be at `path` inside a larger one."""

    def __init__(self, model: Any, rules: Sequence[Any], path: str = "") -> None:
        self._library = library = importlib.import_module("transformers.core_model_loading")
        rules = [copy.copy(rule) for rule in rules]  # Some remember the names that they have seen.
        self._renamings = [rule for rule in rules if isinstance(rule, library.WeightRenaming)]
        self._converters = [rule for rule in rules if isinstance(rule, library.WeightConverter)]
        self._model, self._prefix = model, f"{path}." if path else ""
        self._shapes = {key: weight.shape for weight in find_weights(model) for key in weight.keys}
        self._names = dict.fromkeys(dense_names(model), True)

    def move_factors(self, state: dict[str, Any]) -> None:
        """Rename the factored weights in a compressed model's own state dict, in place."""
        weights, made_dense = saved_weights(state), []
        moved: dict[str, Any] = {}
        # Some rules apply only after another name has been seen, so all are shown in order.
        for key in sorted({*state, *weights}, key=self._library.dot_natural_key):
            name = self._find(key, converted=True)[0]
            if (weight := weights.get(key)) is None:
                continue
            if (target := self._place_of(weight, state)) is not None:
                moved |= weight.take_as(target, state)
            elif name is not None:
                weight.make_dense(state)
                made_dense.append(key)
            elif is_placeholder(state.get(key)):
                del state[key]  # The model has no such layer, as when a head is left off.
        state |= moved
        _warn_of_dense(made_dense)

    def rename_all(self, contents: Contents) -> None:
        """Rename and convert all of `contents`, in place."""
        made_dense, factored = [], {}
        for key, (factors, shape) in contents.factored.items():
            name = self._find(key, converted=False)[0]
            if name is not None and self._shapes.get(name.removeprefix(self._prefix)) == shape:
                factored[name] = factors, shape
            elif self._find(key, converted=True)[1] is not None:
                contents.tensors[key] = factors.product().reshape(shape)
                made_dense.append(key)
            else:
                factored[name or key] = factors, shape
        contents.tensors, contents.factored = self._converted(contents.tensors), factored
        _warn_of_dense(made_dense)

    def _place_of(self, weight: SavedWeight, state: dict[str, Any]) -> str | None:
        """The name of the model's weight that can take these factors as they are."""
        name = self._find(weight.key, converted=False)[0]
        shape = None if name is None else self._shapes.get(name.removeprefix(self._prefix))
        if shape is None or weight.is_quantized or not self._find(weight.key, converted=True)[1]:
            return None if shape is None else name
        return name if weight.product(state, on_meta=True).shape == shape else None

    def _find(self, key: str, *, converted: bool) -> tuple[str | None, str | None]:
        """The model's name for `key`, and the pattern of the rule that changes its values."""
        if not key.startswith(self._prefix):
            return None, None
        for rules in ((self._renamings, self._converters if converted else []), ([], [])):
            name, pattern = self._library.rename_source_key(
                key.removeprefix(self._prefix), *rules, self._model.base_model_prefix, self._names
            )
            if name in self._names:
                return self._prefix + name, pattern
        return None, None

    def _is_obsolete(self, key: str) -> bool:
        """Whether transformers says that only its earlier versions stored this tensor."""
        patterns = getattr(self._model, "_keys_to_ignore_on_load_unexpected", None) or ()
        return any(re.search(pattern, key) for pattern in patterns)

    def _converted(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        rules = {pattern: rule for rule in self._converters for pattern in rule.source_patterns}
        result, pending = {}, {}  # type: ignore[var-annotated]
        for key in sorted(tensors, key=self._library.dot_natural_key):
            name, pattern = self._find(key, converted=True)
            if name is None and key.startswith(self._prefix) and self._is_obsolete(key):
                continue
            if name is None or pattern is None:
                result[name or key] = tensors[key]
                continue
            name = name.removeprefix(self._prefix)
            if name not in pending:
                pending[name] = copy.deepcopy(rules[pattern])
            pending[name].add_tensor(name, key, pattern, tensors[key])
        for name, rule in pending.items():
            values = rule.convert(name, model=self._model, config=self._model.config)
            values = values[0] if isinstance(values, tuple) else values  # As in transformers 5.0.
            for key, value in values.items():
                result[self._prefix + key] = value[0] if isinstance(value, list) else value
        return result


def renamings(model: nn.Module, path: str = "") -> Iterator[Renaming]:
    """One for each outermost transformers model in `model`. Before version 5 there are no rules."""
    if "transformers.core_model_loading" not in sys.modules:
        return
    if isinstance(model, importlib.import_module("transformers.modeling_utils").PreTrainedModel):
        library = importlib.import_module("transformers.conversion_mapping")
        yield Renaming(model, library.get_model_conversion_mapping(model), path)
    else:
        for name, child in model.named_children():
            yield from renamings(child, f"{path}.{name}" if path else name)


def _warn_of_dense(keys: list[str]) -> None:
    if keys:
        warn(
            f"{some(keys)} came back dense, with the same outputs, because transformers has "
            "restructured those layers since they were saved; compress can factor them anew"
        )
