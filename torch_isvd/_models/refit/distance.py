"""How far a model's outputs are from the original's."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._support.precision import working_dtype
from ..calibration.batches import Batch, fitted_mask, masks_of, run

# Of logits, only the likeliest classes are kept, and the others count as one. All of a language
# model's would take gigabytes, and these hold nearly all of the probability.
_LIKELIEST = 256
# An error that a sequence's tokens share survives pooling, where the others cancel. So it counts
# this many times more. That is about as much as all the rest, for a sentence encoder.
_SHARED = 3


@torch.no_grad()
def reference(model: nn.Module, batch: Batch) -> list[Any]:
    """What `distance` needs to know of the model's outputs on this batch."""
    outputs, are_logits = _outputs(model, batch)
    if not are_logits:
        return outputs
    return [tuple(x.log_softmax(-1).topk(min(_LIKELIEST, x.shape[-1]))) for x in outputs]


def distance(model: nn.Module, batch: Batch, wanted: list[Any]) -> Tensor:
    """The mean Kullback-Leibler divergence for logits, and else the relative squared error."""
    outputs, are_logits = _outputs(model, batch)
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


def _outputs(model: nn.Module, batch: Batch) -> tuple[list[Tensor], bool]:
    """Each as rows, without padding, and in at least single precision."""
    (outputs, are_logits), mask = run(model, batch), masks_of(model, batch)["decoder"]
    rows = []
    for output in map(torch.atleast_1d, outputs):
        real, output = fitted_mask(mask, output), output.to(working_dtype(output.dtype))
        rows.append(output.reshape(-1, output.shape[-1]) if real is None else output[real])
        if real is not None and output.ndim == 3 and not are_logits:
            assert mask is not None
            along = int(real.shape == mask.shape)  # The dimension of the positions.
            sums = torch.where(real[..., None], output, 0).sum(along)
            rows.append(sums * (_SHARED / real.sum(along)[:, None].clamp_min(1)).sqrt())
    return rows, are_logits


def _divergence(logits: Tensor, wanted: Tensor, classes: Tensor) -> Tensor:
    found = logits.gather(-1, classes) - logits.logsumexp(-1, keepdim=True)
    least = (
        10 * torch.finfo(found.dtype).eps
    )  # The others' share is a difference, so it is rounded.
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
