"""For each weight, the directions worth keeping, best first, and what losing each would cost."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg.blocks import identity_like, magnitude
from ..._linalg.small import eigh, solve_lower
from ..._op.api import isvd
from ..._support import devices
from ..._support.precision import doubled_dtype, working_dtype
from ..calibration.moments import Moments
from ..tensor_store import Stored, TensorStore
from .panels import short_gram, times

_RIDGE = 1e-4  # The weight's own share, which ranks the directions that no sample excited.
_TABLE_SHARE = 0.5  # Samples reach few of an embedding's rows, so all rows together get this share.
_COST_FLOOR = 0.1  # No direction counts as cheaper than this times the mean.
_ENOUGH_SAMPLES = 2  # For each direction. With fewer, a small sample energy may be chance.
_SMALL_SIZE = 256  # Up to here, double precision takes no time worth saving.
_RESOLVED = 1e-5  # float32 finds eigenvalues to 1 % down to this share of the largest.
_FEW = 8  # Below one direction in this many, isvd is faster than finding them all.


@dataclass(frozen=True)
class Spectrum:
    """At rank r a wide W becomes `P W`, a tall one `W P`: `P = left[..., :r] @ right[:, :r]`."""

    left: Stored
    right: Stored
    losses: Tensor
    """What ranks 0, 1, 2, … cost, in float64 on the CPU."""
    errors: Tensor
    """The relative errors to report, likewise."""
    transposed: bool = False
    """Whether W is the transpose of the stored weight."""
    calibrated: bool = False
    measured: bool = False
    """Whether the cost is that to the model's output, and so comparable between layers."""

    def factors(self, matrices: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        weight = matrices.mT if self.transposed else matrices
        left, right = self.left.get()[..., :rank], self.right.get()[:, :rank]
        if weight.shape[-2] > weight.shape[-1]:
            left, right = times(weight, left), right.clone()
        else:
            left, right = left.clone(), times(weight.mT, right.mT).mT
        return (right.mT, left.mT) if self.transposed else (left, right)


def weight_spectra(
    weights: Mapping[str, Tensor], rank: int, store: TensorStore
) -> Iterator[tuple[str, Spectrum]]:
    """Minimise the error in each of some weights of one shape, with one batched `isvd`."""
    stack = torch.stack(list(weights.values()))
    stack = stack.to(working_dtype(stack.dtype))
    stack /= magnitude(stack, (1, 2, 3))
    wide = stack.mH if stack.shape[-2] > stack.shape[-1] else stack
    for name, weight, U in zip(weights, wide, isvd(wide, rank).U, strict=True):
        total = _precise(weight.norm(dim=-1)).square().sum()
        losses = _losses(_precise((U.mH @ weight).norm(dim=-1)) ** 2, total)
        yield name, _projection(U, losses, store)


def large_weight_spectrum(weight: Tensor, rank: int, store: TensorStore) -> Spectrum:
    """The same from the Gram matrix, for a weight that there is no room to copy."""
    dtype = working_dtype(weight.dtype)
    gram = short_gram(weight, dtype, magnitude(weight, (0, 1, 2)).to(dtype))
    U, energies, total = _leading(gram, rank)
    return _projection(U.to(dtype), _losses(energies, total), store)


def _projection(U: Tensor, losses: Tensor, store: TensorStore) -> Spectrum:
    left, right = store.put_copies((U, U.mH))
    return Spectrum(left, right, losses, (losses / losses[0]).nan_to_num().sqrt())


def output_spectrum(sums: Moments, rank: int, store: TensorStore) -> Spectrum:
    """Minimise the weight's output error, weighted by its cost to the model where that is known.

    With Y the outputs and `C Cᴴ` the cost, the best directions are the leading left singular
    vectors of `Cᴴ Y`. No input moment is inverted, so dead channels and few samples do no harm.
    """
    root, unseen = _cost_root(sums), _unseen_moment(sums)

    def weighted(moment: Tensor) -> Tensor:
        return moment if root is None else root.mH @ moment @ root

    seen = sums.outputs
    moment = seen.lerp(unseen, _TABLE_SHARE) if sums.is_table else seen + _RIDGE * unseen
    moment = weighted(moment)
    unit = magnitude(moment, (0, 1, 2))
    U, energies, total = _leading(moment / unit, rank)
    del moment
    # With few samples, a direction may have been missed by chance, so the weight alone counts too.
    doubt = (1 - sums.samples / (_ENOUGH_SAMPLES * U.shape[-2])).clamp_min(0)[:, None]
    if doubt.any() and not sums.is_table:
        other = (weighted(unseen) / unit).to(U)
        energies = energies.lerp(_precise((U.conj() * (other @ U)).sum(-2).real), doubt)
        total = total.lerp(_precise(_trace(other))[:, 0], doubt)
    # Both moments are sums over the samples, but each sample meets only its own gradient.
    scale = float(unit) / (1 if root is None else sums.uses.clamp_min(1)[:, None])
    losses = _losses(energies * scale, (total * scale).sum())
    left, right = U, U.mH
    if root is not None:
        root = root.to(U)
        left, right = _solve_upper(root.mH, U), (root @ U).mH
    errors = _output_errors(seen.to(U), left, right)
    if sums.triangle is not None:
        triangle = sums.triangle.to(U)
        left, right = _solve_upper(triangle, left), right @ triangle
    left, right = store.put_copies((left.to(sums.dtype), right.to(sums.dtype)))
    return Spectrum(left, right, losses, errors, sums.transposed, True, root is not None)


def _leading(moment: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Of positive semidefinite matrices: leading eigenvectors and values, and the sums of all.

    Double precision is used only where single precision cannot tell the values apart.
    """
    size, wide = moment.shape[-1], doubled_dtype(moment.dtype, moment.device)
    if rank * _FEW <= size:
        moment = moment.to(wide or moment.dtype)
        U, S, _ = isvd(moment, rank)
        return U, _precise(S), _precise(_trace(moment))[:, 0]
    values, Uh = eigh(moment.to(wide) if wide and size <= _SMALL_SIZE else moment)
    if wide and Uh.dtype != wide and (values[:, (size - 1) // 2] < _RESOLVED * values[:, 0]).any():
        values, Uh = eigh(moment.to(wide))
    values = _precise(values).clamp_min(0)
    return Uh[:, :rank].mH.resolve_conj().clone(), values[:, :rank], values.sum(-1, keepdim=True)


def _solve_upper(upper: Tensor, block: Tensor) -> Tensor:
    """`upper⁻¹ @ block`. Reversing its rows and columns makes a triangle a lower one."""
    return solve_lower(upper.flip(-2, -1), block.flip(-2)).flip(-2)


def _precise(values: Tensor) -> Tensor:
    return values.cpu().double()


def _losses(energies: Tensor, total: Tensor) -> Tensor:
    return (total.sum() - _running_sum(energies.sum(0))).clamp_min(0)


def _running_sum(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.cumsum(0), (1, 0))


def _trace(squares: Tensor) -> Tensor:
    return squares.diagonal(dim1=-2, dim2=-1).real.sum(-1)[:, None, None]


def _unseen_moment(sums: Moments) -> Tensor:
    """The outputs' moment if all inputs were equally likely, with the energy of the real one."""
    weight = sums.weight if sums.triangle is None else sums.triangle
    own = short_gram(weight, sums.dtype, magnitude(weight, (-2, -1)).to(sums.dtype))
    energy = _trace(sums.outputs)
    typical = torch.where(energy.max() > 0, energy.mean() * _RIDGE, 1)  # For an unused expert.
    return own * (torch.where(energy > 0, energy, typical) / _trace(own).clamp_min(1))


def _output_errors(outputs: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`‖Y − left[..., :r] right[:, :r] Y‖ / ‖Y‖` for every r, from `outputs = Y Yᴴ`."""
    outputs = outputs / magnitude(outputs, (0, 1, 2))
    read = right @ outputs
    overlaps = ((left.mH @ left) * (read @ right.mH).mT).real.sum(0)
    steps = 2 * overlaps.tril(-1).sum(-1) + overlaps.diagonal()
    steps = _precise(steps) - 2 * _precise((read * left.mT).real.sum((0, 2)))
    total = _precise(_trace(outputs)).sum()
    return (1 + _running_sum(steps) / total).nan_to_num().clamp_min(0).sqrt()


def _cost_root(sums: Moments) -> Tensor | None:
    """The Cholesky factor of the gradients' moment, or `None` if no gradient arrived.

    The moment is shrunk towards a multiple of the identity by its own sampling noise, as Ledoit and
    Wolf do, so that a layer whose directions all matter alike gets the plain optimum.
    """
    mean = _trace(sums.gradients) / sums.gradients.shape[-1]
    if not mean.max() > 0:
        return None
    mean = mean.clamp_min(1e-6 * mean.max())  # For a group that no gradient reached.
    moment, identity = sums.gradients / mean, identity_like(sums.gradients)
    spread = _precise(torch.linalg.matrix_norm(moment - identity) * mean.flatten()) ** 2
    noise = (sums.fourth / spread).nan_to_num(1.0).clamp_max(1).to(mean)[:, None, None]
    shrunk = (1 - noise) * moment + (noise + _COST_FLOOR) * identity
    return devices.linalg("cholesky", shrunk) * mean.sqrt()
