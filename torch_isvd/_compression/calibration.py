"""One pass over sample inputs, keeping two small second moments for each layer.

One is of the layer's outputs. The other is of the gradients that random probes of the model's
output send back to them, and says how much an error in each direction costs the model.
"""

import contextlib
import functools
import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.precision import doubled_dtype, full_precision, working_dtype
from .._progress import progress
from ..nn._factored import as_matrices, is_transposed

_CROSS_ATTENTION_SOURCE = re.compile(r"(EncDecAttention|encoder_attn|crossattention).*\.[kv]\w*$")


class Moments:
    """Sums over samples, in a basis of the weight's range: never larger than the weight."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.dtype = layer, working_dtype(layer.weight.dtype)
        weight = self.weight()
        groups, rows, columns = weight.shape
        self.basis = torch.linalg.qr(weight).Q if rows > columns else None
        size, wide = min(rows, columns), doubled_dtype(self.dtype, weight.device) or self.dtype
        self.outputs = weight.new_zeros(groups, size, size, dtype=wide)
        self.gradients = torch.zeros_like(self.outputs)
        self.fourth = self.outputs.real.new_zeros(groups)  # Σ‖g‖⁴, for the sampling noise.

    def weight(self) -> Tensor:
        """`(groups, outputs, inputs)`."""
        matrices = as_matrices(self.layer).to(self.dtype)
        return matrices.mT if is_transposed(self.layer) else matrices

    def add_outputs(self, output: Tensor, mask: Tensor | None) -> None:
        with full_precision(output.device):
            samples = self._samples(output, mask, getattr(self.layer, "bias", None))
            self.outputs += samples @ samples.mH

    def add_gradients(self, mask: Tensor | None, gradient: Tensor) -> None:
        with full_precision(gradient.device):
            samples = self._samples(gradient, mask, None)
            self.gradients += samples @ samples.mH
            self.fourth += (samples.norm(dim=-2).to(self.fourth) ** 4).sum(-1)

    def _samples(self, values: Tensor, mask: Tensor | None, bias: Tensor | None) -> Tensor:
        """`(groups, size, count)`."""
        values = values.detach()
        values = torch.cat(values.unbind()) if values.is_nested else values
        values = values.movedim(-1 - len(getattr(self.layer, "kernel_size", ())), -1).to(self.dtype)
        if mask is not None and values.shape[:-1] == (mask.numel(),):
            values = values[mask.flatten()]
        elif mask is not None and values.shape[:-1] == mask.shape:
            values = values[mask]
        elif mask is not None and values.shape[:-1] == mask.T.shape:
            values = values[mask.T]
        values = values if bias is None else values - bias.detach()
        groups = len(self.outputs)
        samples = values.reshape(-1, groups, values.shape[-1] // groups).permute(1, 2, 0)
        return samples if self.basis is None else self.basis.mH @ samples


def calibrate(
    model: nn.Module, layers: Mapping[str, nn.Module], inputs: Iterable[Any], *, probe: bool
) -> dict[str, Moments]:
    """The moments of the layers that the inputs reach. The model is left exactly as it was."""
    if isinstance(inputs, (Tensor, Mapping, str)) or not isinstance(inputs, Iterable):
        raise TypeError(
            f"calibration must be an iterable of model inputs, got {type(inputs).__name__}; "
            "put a single batch in a list"
        )
    moments: dict[str, Moments] = {}
    masks: dict[str, Tensor | None] = {}
    generator, batches = torch.Generator().manual_seed(0), 0
    # Gradients are taken with respect to this zero alone, so no parameter's is formed.
    anchor = torch.zeros((), requires_grad=True)

    def watch(name: str, layer: nn.Module, _: Any, output: Tensor) -> Tensor:
        if name not in moments:
            moments[name] = Moments(layer)
        decoding = "decoder" in name and not _CROSS_ATTENTION_SOURCE.search(name)
        mask = masks["decoder" if decoding else "encoder"]
        moments[name].add_outputs(output, mask)
        if torch.is_grad_enabled() and not output.is_nested:
            output = output + anchor
            output.register_hook(functools.partial(moments[name].add_gradients, mask))
        return output

    with contextlib.ExitStack() as stack:
        stack.enter_context(_evaluating(model))
        stack.enter_context(torch.set_grad_enabled(probe and not torch.is_inference_mode_enabled()))
        for name, layer in layers.items():
            stack.enter_context(layer.register_forward_hook(functools.partial(watch, name)))
        for batch in progress(inputs, "calibrating"):
            positional = tuple(batch) if isinstance(batch, (tuple, list)) else (batch,)
            args, kwargs = ((), dict(batch)) if isinstance(batch, Mapping) else (positional, {})
            masks.update(_masks(model, args, kwargs))
            _probe(model(*args, **kwargs), anchor, masks["decoder"], generator)
            batches += 1
    if batches == 0:
        raise ValueError("calibration is empty; a generator can only be used once")
    for name, sums in moments.items():
        if not sums.outputs.isfinite().all():
            raise ValueError(f"calibration gave NaN or inf at the output of {name}")
    return moments


@contextlib.contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def _masks(model: nn.Module, args: tuple[Any, ...], kwargs: Any) -> dict[str, Tensor | None]:
    """Which `(batch, position)` pairs are real tokens, on each side of the model."""
    given = dict(zip(inspect.signature(model.forward).parameters, args, strict=False)) | kwargs

    def find(keep: str, *drop: str) -> Tensor | None:
        for name in (keep, *drop):
            if isinstance(mask := given.get(name), Tensor) and mask.ndim == 2:
                return mask != 0 if name == keep else mask == 0
        return None

    encoder = find("attention_mask", "src_key_padding_mask", "key_padding_mask")
    decoder = find("decoder_attention_mask", "tgt_key_padding_mask")
    two_sided = any(name in given for name in ("decoder_input_ids", "tgt"))
    return {"encoder": encoder, "decoder": decoder if two_sided else encoder}


def _probe(output: Any, anchor: Tensor, mask: Tensor | None, generator: torch.Generator) -> None:
    """Send back noise whose covariance measures a change in the output.

    For logits that is the softmax's Fisher information, and for anything else the identity.
    """
    has_logits = isinstance(output, Mapping) and "logits" in output
    targets = [x for x in _tensors(output["logits"] if has_logits else output) if x.requires_grad]
    probes = []
    for target in targets:
        noise = torch.randn(target.shape, generator=generator).to(target.device)
        if has_logits and target.shape[-1] > 1:
            chances = target.detach().float().softmax(-1)
            noise *= chances.sqrt()
            noise -= chances * noise.sum(-1, keepdim=True)
        if mask is not None and target.shape[:-1] == mask.shape:
            noise *= mask[..., None]
        probes.append(noise.to(target.dtype))
    # A model that cannot be differentiated still has its outputs; ranks then follow their energy.
    with contextlib.suppress(RuntimeError):
        if targets:
            torch.autograd.grad(targets, anchor, probes, allow_unused=True)


def _tensors(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, (Mapping, tuple, list)):
        for part in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors(part)
