"""Calibration batches as the model's arguments, and running the model on them."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._support.torch_private import own_parameters
from ..tensor_store import TensorStore, fetched, map_nested

Batch = tuple[tuple[Any, ...], dict[str, Any]]

_HOW_TO_PASS = (
    "This happened while running the model on a calibration batch. A tensor is passed as "
    "model(batch), a tuple or list as model(*batch), and a mapping as model(**batch), or as "
    "model(batch) if none of its keys names an argument. Leave labels out: "
    "calibration=(inputs for inputs, labels in loader)."
)


class Batches:
    """The caller's iterable, which is read once. With a `store` it can be gone through again."""

    def __init__(self, model: nn.Module, inputs: Iterable[Any], store: TensorStore | None) -> None:
        self._model, self._inputs, self._store = model, inputs, store
        self._kept: list[Any] = []
        devices = {parameter.device for parameter in model.parameters()}
        # With several devices, or with offloading, the model moves its own inputs.
        self._device = devices.pop() if len(devices) == 1 else torch.device("meta")

    def __iter__(self) -> Iterator[Batch]:
        if self._store is None:
            return self._read()
        self.count()
        return map(fresh, self._kept)

    def count(self) -> int:
        assert self._store is not None
        self._kept = self._kept or [self._store.put_copies(batch) for batch in self._read()]
        return len(self._kept)

    def _read(self) -> Iterator[Batch]:
        empty = True
        for item in self._inputs:
            empty = False
            yield map_nested(_arguments(self._model, item), Tensor, self._usable)
        if empty:
            raise ValueError("calibration is empty; a generator can only be used once")

    def _usable(self, tensor: Tensor) -> Tensor:
        device = tensor.device if self._device.type == "meta" else self._device
        return tensor.detach().to(device, copy=tensor.is_inference())


def fresh(stored: Any) -> Batch:
    """A copy of a stored batch, since a model may change its input in place."""
    return map_nested(fetched(stored), Tensor, torch.clone)


def check_iterable(inputs: object) -> None:
    if isinstance(inputs, (Tensor, Mapping, str)) or not isinstance(inputs, Iterable):
        raise TypeError(
            f"calibration must be an iterable of model inputs, got {type(inputs).__name__}; "
            "put a single batch in a list"
        )


def _arguments(model: nn.Module, item: Any) -> Batch:
    parameters = _parameters(model).values()
    if isinstance(item, Mapping):
        required = [
            x for x in parameters if x.kind is x.POSITIONAL_OR_KEYWORD and x.default is x.empty
        ]
        # A SentenceTransformer, for one, takes the whole mapping as its only argument.
        takes_features = len(required) == 1 and not any(x.name in item for x in parameters)
        return ((dict(item),), {}) if takes_features else ((), dict(item))
    if not isinstance(item, (tuple, list)):
        return (item,), {}
    kinds = [parameter.kind for parameter in parameters]
    if len(item) == 2 and kinds == [inspect.Parameter.POSITIONAL_OR_KEYWORD]:
        return (item[0],), {}  # The model takes one input, so the second is its label.
    return tuple(item), {}


def run(model: nn.Module, batch: Batch) -> tuple[list[Tensor], bool]:
    """The logits if the model returns any, or else all its floating-point outputs; and which."""
    try:
        output = model(*batch[0], **batch[1])
    except Exception as error:
        error.add_note(_HOW_TO_PASS)
        raise
    has_logits = isinstance(output, Mapping) and "logits" in output
    found = list(_tensors(output["logits"] if has_logits else output))
    found = [x for x in found if (x.is_floating_point() or x.is_complex()) and x.numel()]
    return found, has_logits and all(x.ndim and x.shape[-1] > 1 for x in found)


def _tensors(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, (Mapping, tuple, list)):
        for part in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors(part)
    elif dataclasses.is_dataclass(output):
        yield from _tensors([getattr(output, field.name) for field in dataclasses.fields(output)])


def named_inputs(model: nn.Module, batch: Batch) -> dict[str, Any]:
    """The batch's arguments by name. The entries of a mapping of features count as arguments."""
    if _is_features(batch):
        return dict(batch[0][0])
    return dict(zip(_parameters(model), batch[0], strict=False)) | batch[1]


def with_inputs(model: nn.Module, batch: Batch, changes: Mapping[str, Any]) -> Batch:
    """The batch with new values for some of its `named_inputs`."""
    if _is_features(batch):
        return ({**batch[0][0], **changes},), {}
    positions = {index: name for index, name in enumerate(_parameters(model)) if name in changes}
    args = [changes[positions[i]] if i in positions else x for i, x in enumerate(batch[0])]
    return tuple(args), {name: changes.get(name, x) for name, x in batch[1].items()}


def _is_features(batch: Batch) -> bool:
    return len(batch[0]) == 1 and isinstance(batch[0][0], Mapping) and not batch[1]


def _parameters(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(model.forward).parameters


def is_out_of_memory(error: Exception) -> bool:
    """The CPU's allocator, and MPS's, raise a plain `RuntimeError`."""
    words = ("can't allocate memory", "out of memory", "not enough memory")
    return isinstance(error, torch.OutOfMemoryError) or any(x in str(error) for x in words)


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Run the model eagerly, in eval mode and with its parameters frozen."""
    modes = {module: module.training for module in model.modules()}
    trained = [x for x in model.parameters() if x.requires_grad and _can_freeze(x)]
    # Offloading replaces a parameter on each call, and its successor is frozen too.
    stores = map(own_parameters, model.modules())
    offloaded = [
        (store, name)
        for store in stores
        for name, x in store.items()
        if x is not None and x.is_meta and x.requires_grad and _can_freeze(x)
    ]
    is_compiled = "torch._dynamo" in sys.modules
    try:
        model.eval()
        for parameter in trained:
            parameter.requires_grad_(False)
        with torch.compiler.set_stance("force_eager") if is_compiled else contextlib.nullcontext():
            yield
    finally:
        for parameter in (*trained, *(store[name] for store, name in offloaded)):
            parameter.requires_grad_(True)
        # A module may override `train` to do more than set the flag. Parents come first here, so
        # only a child whose mode differs from its parent's needs a call of its own.
        for module, training in modes.items():
            if module.training != training:
                module.train(training)
                module.training = training


def _can_freeze(parameter: Tensor) -> bool:
    return not (nn.parameter.is_lazy(parameter) or parameter.is_inference())
