"""Random probes of the model's output, whose gradients say what an error in each layer costs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .batches import is_out_of_memory
from .padding import OUTPUT, Masks


class Probe:
    """Sends back noise whose covariance measures a change in the output.

    For logits that is the softmax's Fisher information, and for anything else the identity.
    """

    def __init__(self, model: nn.Module, *, wanted: bool) -> None:
        self._wanted = wanted
        self.failure: str | None = None
        if wanted and (reason := not_differentiable(model)):
            self.failure = reason
        self._generator = torch.Generator().manual_seed(0)
        # Gradients are taken with respect to this zero alone, so no parameter's is formed.
        self._anchor = torch.zeros((), device="cpu", requires_grad=True)
        self._scales: dict[Any, list[float]] = {}

    @property
    def is_on(self) -> bool:
        return self._wanted and self.failure is None

    def watch(self, output: Tensor, receive: Callable[[Tensor, float], None]) -> Tensor:
        """A copy of `output` whose gradient is passed to `receive`, with a scale to apply."""
        if not (self.is_on and torch.is_grad_enabled()):
            return output
        output = output + self._anchor
        scale = self._scales[output.grad_fn] = [1.0]
        output.register_hook(lambda gradient: receive(gradient, scale[0]))
        return output

    def send(self, outputs: list[Tensor], are_logits: bool, masks: Masks) -> None:
        """Run the backward pass, which calls the receivers given to `watch`."""
        scales, self._scales = self._scales, {}
        targets = [output for output in outputs if output.requires_grad]
        if not (self.is_on and scales):
            return
        if not targets:
            self.failure = "its output holds no tensor that can be differentiated"
            return
        _raise_side_outputs(targets, scales)
        pairs = [(x, masks.real_rows(OUTPUT, torch.atleast_1d(x))[0]) for x in outputs]
        noises = [self._noise(x, are_logits, mask) for x, mask in pairs if x.requires_grad]
        try:
            torch.autograd.grad(targets, self._anchor, noises, allow_unused=True)
        except RuntimeError as error:
            if is_out_of_memory(error):
                error.add_note(
                    "Calibration's backward pass ran out of memory; use smaller batches."
                )
                raise
            self.failure = f"its backward pass failed ({error})"

    def _noise(self, target: Tensor, are_logits: bool, mask: Tensor | None) -> Tensor:
        noise = torch.randn(target.shape, generator=self._generator, device="cpu").to(target.device)
        if are_logits:
            chances = target.detach().float().softmax(-1)
            noise *= chances.sqrt()
            noise.addcmul_(chances, noise.sum(-1, keepdim=True), value=-1)
        if mask is not None:
            noise *= mask[..., None]
        return noise.to(target.dtype)


def not_differentiable(model: nn.Module) -> str | None:
    """Why no gradient can pass through the model; or `None`."""
    if any(x.is_inference() for x in model.parameters() if not nn.parameter.is_lazy(x)):
        return "it was built under torch.inference_mode(); build it outside"
    return None


def _raise_side_outputs(targets: list[Tensor], scales: dict[Any, list[float]]) -> None:
    """Count a head that feeds only small outputs, such as a pooler, by its relative error.

    Beside a hidden state for every token it would otherwise look worthless.
    """
    main, *others = sorted(targets, key=Tensor.numel, reverse=True)
    if not others:
        return
    reached, waiting = set(), [main.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in reached:
            reached.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    size, *sizes = (float(x.detach().abs().float().norm()) for x in (main, *others))
    for node in scales.keys() - reached if max(sizes) > 0 else ():
        scales[node][0] = max(size / max(sizes), 1.0)
