"""How far a model's outputs are from the original's."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._support.precision import working_dtype
from ..calibration.batches import Batch, run
from ..calibration.padding import OUTPUT, Masks

# Of logits, only the likeliest classes are kept, and the others count as one. All of a language
# model's would take gigabytes, and these hold nearly all of the probability.
_LIKELIEST = 256
# An error that a sequence's tokens share survives pooling, where the others cancel. So it counts
# this many times more. That is about as much as all the rest, for a sentence encoder.
_SHARED = 3


@torch.no_grad()
def reference(model: nn.Module, batch: Batch, masks: Masks) -> list[Any]:
    """What `distance` needs to know of the model's outputs on this batch."""
    outputs, are_logits = _outputs(model, batch, masks)
    if not are_logits:
        return outputs
    return [tuple(x.log_softmax(-1).topk(min(_LIKELIEST, x.shape[-1]))) for x in outputs]


def distance(model: nn.Module, batch: Batch, masks: Masks, wanted: list[Any]) -> Tensor:
    """The mean Kullback-Leibler divergence for logits, and else the relative squared error."""
    outputs, are_logits = _outputs(model, batch, masks)
    if [len(x) for x in outputs] != [len(x[0] if are_logits else x) for x in wanted] or (
        not are_logits and [x.shape for x in outputs] != [x.shape for x in wanted]
    ):
        raise RuntimeError("the shapes of its outputs depend on its weights")
    pairs = list(zip(outputs, wanted, strict=True))
    if are_logits:
        return torch.stack([_divergence(logits, *top) for logits, top in pairs]).sum()
    error = torch.stack([(found - exact).abs().square().sum() for found, exact in pairs]).sum()
    size = torch.stack([exact.abs().square().sum() for exact in wanted]).sum()
    return error / size.clamp_min(torch.finfo(size.dtype).tiny)


def _outputs(model: nn.Module, batch: Batch, masks: Masks) -> tuple[list[Tensor], bool]:
    """Each as rows, without padding, and in at least single precision."""
    outputs, are_logits = run(model, batch)
    rows = []
    for output in map(torch.atleast_1d, outputs):
        real, batch_first = masks.real_rows(OUTPUT, output)
        output = output.to(working_dtype(output.dtype))
        is_whole = real is None or bool(real.all())  # Selecting would copy all of the logits.
        rows.append(output.reshape(-1, output.shape[-1]) if is_whole else output[real])
        if real is not None and output.ndim == 3 and not are_logits:
            positions = int(batch_first)
            sums = torch.where(real[..., None], output, 0).sum(positions)
            rows.append(sums * (_SHARED / real.sum(positions)[:, None].clamp_min(1)).sqrt())
    return rows, are_logits


class _LogProbabilities(torch.autograd.Function):
    """`logits.log_softmax(-1).gather(-1, classes)`, with one temporary of the logits' size.

    With a large vocabulary, the several that autograd would make take longer than the model's head.
    """

    @staticmethod
    def forward(context: Any, logits: Tensor, classes: Tensor) -> Tensor:
        logarithms = logits.log_softmax(-1)
        context.save_for_backward(logarithms, classes)
        return logarithms.gather(-1, classes)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        logarithms, classes = context.saved_tensors  # They are overwritten: nothing else has them.
        result = logarithms.exp_().mul_(-gradient.sum(-1, keepdim=True))
        return result.scatter_add_(-1, classes, gradient), None


def _divergence(logits: Tensor, wanted: Tensor, classes: Tensor) -> Tensor:
    found = _LogProbabilities.apply(logits, classes)
    # The other classes' share is a difference, so it is known only down to rounding.
    least = 10 * torch.finfo(found.dtype).eps
    others, others_found = ((1 - x.exp().sum(-1)).clamp_min(least) for x in (wanted, found))
    return (_terms(wanted, found).sum(-1) + _terms(others.log(), others_found.log())).mean()


def _terms(wanted: Tensor, found: Tensor) -> Tensor:
    """`p log(p / q) + q − p`, from the logarithms of p and q.

    The `q − p` add up to zero, but keep rounding from swamping a small divergence.
    """
    chance, change = wanted.exp(), torch.where(wanted.isfinite(), found - wanted, 0)
    is_near = wanted.isfinite() & (change < 1)
    gained = torch.where(is_near, chance * change.clamp_max(1).expm1(), found.exp() - chance)
    return gained - chance * change
