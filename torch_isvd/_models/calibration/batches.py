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
from ..tensor_store import TensorStore, map_nested, taken

Batch = tuple[tuple[Any, ...], dict[str, Any]]

_HOW_TO_PASS = (
    "This happened while running the model on a calibration batch. A tensor is passed as "
    "model(batch), a tuple or list as model(*batch), and a mapping as model(**batch). Leave labels "
    "out: calibration=(inputs for inputs, labels in loader)."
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
    return map_nested(taken(stored), Tensor, torch.clone)


def check_iterable(inputs: object) -> None:
    if isinstance(inputs, (Tensor, Mapping, str)) or not isinstance(inputs, Iterable):
        raise TypeError(
            f"calibration must be an iterable of model inputs, got {type(inputs).__name__}; "
            "put a single batch in a list"
        )


def _arguments(model: nn.Module, item: Any) -> Batch:
    if isinstance(item, Mapping):
        return (), dict(item)
    if not isinstance(item, (tuple, list)):
        return (item,), {}
    kinds = [parameter.kind for parameter in inspect.signature(model.forward).parameters.values()]
    if len(item) == 2 and kinds == [inspect.Parameter.POSITIONAL_OR_KEYWORD]:
        return (item[0],), {}  # The model takes one input, so the second is its label.
    return tuple(item), {}


def run(model: nn.Module, batch: Batch) -> tuple[list[Tensor], bool]:
    """The outputs that matter, and whether they are logits."""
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


def masks_of(model: nn.Module, batch: Batch) -> dict[str, Tensor | None]:
    """Which `(batch, position)` pairs are real tokens, on each side of the model."""
    names = inspect.signature(model.forward).parameters
    given = dict(zip(names, batch[0], strict=False)) | batch[1]

    def find(keep: str, *drop: str) -> Tensor | None:
        for name in (keep, *drop):
            if isinstance(mask := given.get(name), Tensor) and mask.ndim == 2:
                return mask != 0 if name == keep else mask == 0
        return None

    encoder = find("attention_mask", "src_key_padding_mask", "key_padding_mask")
    decoder = find("decoder_attention_mask", "tgt_key_padding_mask")
    two_sided = any(name in given or name in names for name in ("decoder_input_ids", "tgt"))
    return {"encoder": encoder, "decoder": decoder if two_sided else encoder}


def fitted_mask(mask: Tensor | None, values: Tensor) -> Tensor | None:
    """`mask` in the shape of `values` without its last dimension, if they belong together."""
    if mask is None:
        return None
    forms = (form for form in (mask, mask.T, mask.flatten()) if form.shape == values.shape[:-1])
    return next((form.to(values.device) for form in forms), None)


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
        for module, training in modes.items():
            module.training = training


def _can_freeze(parameter: Tensor) -> bool:
    return not (nn.parameter.is_lazy(parameter) or parameter.is_inference())
