"""For each weight, the directions worth keeping, best first, and what losing each would cost."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.blocks import identity_like, magnitude
from .._linalg.precision import working_dtype
from .._op.api import isvd
from .._progress import progress
from .calibration import Moments

_BATCH_ENTRIES = 2**24
_RIDGE = 1e-4  # The weight's own share, which ranks the directions that no sample excited.
_COST_FLOOR = 0.1  # No direction counts as cheaper than this times the mean.


@dataclass(frozen=True)
class Spectrum:
    """At rank r a weight W becomes `left[..., :r] @ reader[:, :r] @ W`."""

    left: Tensor
    reader: Tensor
    losses: Tensor
    """The squared error at ranks 0, 1, 2, …, in float64 on the CPU."""
    measured: bool = False
    """Whether the error is that of the model's output, and so comparable between layers."""

    def factors(self, weight: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        return self.left[..., :rank], self.reader[:, :rank] @ weight.to(self.reader.dtype)


def weight_spectra(weights: Mapping[str, Tensor], ranks: Mapping[str, int]) -> dict[str, Spectrum]:
    """Minimise the error in each `(groups, outputs, inputs)` weight, up to its rank in `ranks`."""
    spectra = {}
    for names, rank in _batches(weights, ranks):
        stack = torch.stack([weights[name] for name in names])
        stack = stack.to(working_dtype(stack.dtype))
        stack /= magnitude(stack, (1, 2, 3))
        for name, weight, U, S in zip(names, stack, *isvd(stack, rank)[:2], strict=True):
            total = weight.norm(dim=-1).cpu().double().square().sum()
            spectra[name] = Spectrum(U, U.mH, _losses(S.cpu().double() ** 2, total))
    return spectra


def output_spectra(moments: Mapping[str, Moments], ranks: Mapping[str, int]) -> dict[str, Spectrum]:
    """Minimise each layer's output error, weighted by its cost to the model where that is known.

    With Y the outputs and `R Rᴴ` the cost, the best directions are the leading left singular
    vectors of `Rᴴ Y`. No input moment is inverted, so dead channels and few samples do no harm.
    """
    spectra = {}
    for names, rank in _batches({name: sums.outputs for name, sums in moments.items()}, ranks):
        roots = [_cost_root(moments[name]) for name in names]
        stack = torch.stack([_with_ridge(moments[name]) for name in names])
        for matrix, root in zip(stack, roots, strict=True):
            if root is not None:
                matrix.copy_(root.mH @ matrix @ root)
        for name, root, matrix, U, S in zip(
            names, roots, stack, *isvd(stack, rank)[:2], strict=True
        ):
            sums, left, reader = moments[name], U, U.mH
            if root is not None:
                left, reader = torch.linalg.solve_triangular(root.mH, U, upper=True), (root @ U).mH
            left, reader = left.to(sums.dtype), reader.to(sums.dtype)
            if sums.basis is not None:
                left, reader = sums.basis @ left, reader @ sums.basis.mH
            losses = _losses(S.cpu().double(), _trace(matrix).cpu().double().sum())
            spectra[name] = Spectrum(left, reader, losses, measured=root is not None)
    return spectra


def _batches(
    tensors: Mapping[str, Tensor], ranks: Mapping[str, int]
) -> Iterator[tuple[list[str], int]]:
    """Names that can be decomposed in one call, and their rank."""
    alike = defaultdict(list)
    for name, tensor in tensors.items():
        alike[tensor.shape, tensor.dtype, tensor.device, ranks[name]].append(name)
    batches = []
    for (shape, _, _, rank), names in alike.items():
        size = max(1, _BATCH_ENTRIES // shape.numel())
        batches += [(names[start : start + size], rank) for start in range(0, len(names), size)]
    yield from progress(batches, "decomposing")


def _losses(energies: Tensor, total: Tensor) -> Tensor:
    return (total - torch.nn.functional.pad(energies.sum(0).cumsum(0), (1, 0))).clamp_min(0)


def _trace(squares: Tensor) -> Tensor:
    return squares.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None, None]


def _with_ridge(sums: Moments) -> Tensor:
    weight = sums.weight() if sums.basis is None else sums.basis.mH @ sums.weight()
    weight = weight / magnitude(weight, (-2, -1))
    own, energy = (weight @ weight.mH).to(sums.outputs), _trace(sums.outputs)
    own = own / _trace(own).clamp_min(1)
    return sums.outputs + _RIDGE * torch.where(energy > 0, energy, 1) * own


def _cost_root(sums: Moments) -> Tensor | None:
    """The Cholesky factor of the gradients' moment, or `None` if no gradient arrived.

    The moment is shrunk towards a multiple of the identity by its own sampling noise, as Ledoit and
    Wolf do, so that a layer whose directions all matter alike gets the plain optimum.
    """
    moment, identity = sums.gradients, identity_like(sums.gradients)
    mean = _trace(moment) / moment.shape[-1]
    if not (moment.isfinite().all() and mean.max() > 0):
        return None
    mean = mean.clamp_min(1e-6 * mean.max())
    spread = torch.linalg.matrix_norm(moment - mean * identity, keepdim=True) ** 2
    noise = (sums.fourth[:, None, None] / spread).nan_to_num(1.0).clamp_max(1)
    return torch.linalg.cholesky((1 - noise) * moment + (noise + _COST_FLOOR) * mean * identity)
