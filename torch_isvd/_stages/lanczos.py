"""Refinement by block Lanczos on `G = A Aᴴ`, from a block that may be narrower than the rank.

Narrow blocks reach an accuracy in fewer columns than wide ones, and only the short side is ever
orthonormalised. But a block finds no more copies of a tied value than it has rows, and G loses
values far below the first. So this route says which matrices it vouches for.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg.blocks import eps, row_norms, subtract, tiny
from .._linalg.context import Context
from .._linalg.orthonormal import orthonormalize
from .._linalg.precision import doubled_dtype
from .._linalg.small import eigh
from .._matrices.base import Matrix
from .._progress import progress
from .extract import PROMISED_ERROR, resolvable, value_errors

_TARGET_ERROR = 2.5e-3  # Of the Ritz values; the correction and the last product improve on them.
_BASIS_ACCURACY = 1e-4
_MORE_STEPS = 4
_SLOW_STEPS = 9
_TIED = 0.25  # A run of values is a cluster if it spans less than this share of the drop after it.


class Lanczos:
    """An orthonormal basis Q of the block Krylov space, and the lower half of `Q G Qᴴ`."""

    def __init__(self, A: Matrix, start: Tensor, steps: int, context: Context) -> None:
        self.A, self.context = A, context
        self.width, self.size = start.shape[1], 0
        capacity = (steps + 1) * self.width  # For the `steps` expected; it grows if need be.
        self._basis = start.new_empty(A.batch, capacity, A.rows)
        self._basis[:, : self.width] = orthonormalize(start, context, accuracy=_BASIS_ACCURACY)[0]
        self._core = start.new_zeros(A.batch, capacity, capacity)

    def step(self) -> None:
        """Multiply the newest block by G. What is new in the product becomes the next block."""
        newest = slice(self.size, self.size + self.width)
        recent, self.size = slice(max(self.size - self.width, 0), newest.stop), newest.stop
        if self.size == self._basis.shape[1]:
            more = _MORE_STEPS * self.width
            self._basis = pad(self._basis, (0, 0, 0, more))
            self._core = pad(self._core, (0, more, 0, more))
        image = self.A.squared(self._basis[:, newest])
        self._core[:, newest, recent] = weights = image @ self._basis[:, recent].mH
        self._basis[:, self.size : self.size + self.width], self.coupling = orthonormalize(
            subtract(image, weights, self._basis[:, recent]),
            self.context,
            against=self._basis[:, : self.size],
            accuracy=_BASIS_ACCURACY,
        )

    @property
    def core(self) -> Tensor:
        return self._core[:, : self.size, : self.size]

    def vectors(self, weights: Tensor) -> Tensor:
        """Combinations of the basis. Weights beyond `size` are on the next block."""
        length = min(weights.shape[-1], self.size + self.width)
        return weights[..., :length] @ self._basis[:, :length]


def refine_by_lanczos(
    A: Matrix, start: Tensor, rank: int, capacity: int, context: Context
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns a block for the leading left subspace, who converged, and their steps.

    An eigenproblem for each matrix costs several steps. So one matrix is watched, and the others
    are looked at once it has converged.
    """
    last = capacity // start.shape[1] - 1
    lanczos = Lanczos(A, start, min(2 * rank // start.shape[1] + 4, last), context)
    weights = start.new_zeros(A.batch, rank, capacity)
    done = torch.zeros(A.batch, dtype=torch.bool, device=A.device)
    steps = torch.zeros_like(done, dtype=torch.int64)
    active = torch.arange(A.batch, device=A.device)
    for step in progress(range(1, last + 1), "refining"):
        lanczos.step()
        if lanczos.size < rank + lanczos.width:
            continue
        watching = len(active) > 1 and step < last
        if watching and _ritz(lanczos, active[:1], rank)[1] > 0.5:
            continue
        found, error, fit = _ritz(lanczos, active, rank)
        settled = ~(error > 1)
        weights[active, :, : found.shape[-1]] = found
        done[active], steps[active] = settled & fit, step
        active = active[~settled][error[~settled].argsort(descending=True)]
        if len(active) == 0:
            break
    return lanczos.vectors(weights), done, steps


def _ritz(lanczos: Lanczos, index: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """For the matrices at `index`: the vectors' weights, error over target, and who is fit."""
    core, width = lanczos.core[index], lanczos.width
    squares, vectors, sound = _eigenpairs(core, rank)
    squares = squares.clamp_min(tiny(squares))
    kept, residual = squares[:, :rank], vectors[..., -width:] @ lanczos.coupling[index]
    error = _error_by_residuals(squares, row_norms(residual), rank, width)
    earlier = width * int(0.7 * lanczos.size / width)
    if lanczos.size >= _SLOW_STEPS * width and earlier >= rank + width:
        # With no gap, residuals overstate the error. It falls as steps⁻² at least, so what the
        # last three tenths of the steps gained bounds it. A bound needs only half the margin.
        before = eigh(core[:, :earlier, :earlier])[0][:, :rank]
        error = error.minimum((1 - before / kept).abs().amax(-1) / 4)
    # Where the spectrum falls fast, a step gains two digits: take it, for the sake of gradients.
    target = _TARGET_ERROR * (2 * squares[:, rank] / squares[:, rank // 2]).clamp(0.45, 1) ** 3
    # Each vector moves along its residual, about as far as one more step would move it.
    level = core.diagonal(dim1=-2, dim2=-1)[:, -width:].real.amin(-1, keepdim=True)
    move = residual[:, :rank] / torch.maximum(kept - level, kept / 2)[..., None]
    fit = sound & ~_may_hide_ties(kept.sqrt(), width)
    return torch.cat([vectors[:, :rank], move], dim=-1), error / target, fit


def _error_by_residuals(squares: Tensor, norms: Tensor, rank: int, width: int) -> Tensor:
    """The worst relative error of the singular values, from G's Ritz values and residual norms."""
    values = squares[:, :rank].sqrt()
    # What one power step would make of each value. It shows up large ones that are still forming.
    lifted = squares + norms**2 / squares.clamp_min(1e-3 * squares[:, rank - 1, None])
    lifted = lifted.sort(descending=True).values.sqrt()
    beyond = lifted[:, rank + width // 2 - 1, None]
    if width < rank:  # Where values crowd before the cut, unseen ones may crowd after it.
        beyond = torch.maximum(beyond, 3 * values[:, -1:] - 2 * values[:, -1 - width // 2, None])
    return torch.maximum(
        value_errors(values, norms[:, :rank] / values, beyond),
        ((lifted[:, :rank] - 16 * eps(values) * values[:, :1]) / values - 1).amax(-1),
    )


def _eigenpairs(core: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Descending values, their block, and for whom rounding spares the k-th.

    The core is graded: a later block's rounding errors shrink with its values. So doubled
    precision here resolves values far smaller than a formed G would.
    """
    squares, vectors = eigh(core)
    sound, wide = resolvable(squares, rank), doubled_dtype(core.dtype, core.device)
    if wide is None or sound.all():
        return squares, vectors, sound
    finer, vectors = eigh(core.to(wide))
    squares = finer.to(squares.dtype)
    sound = squares[:, rank - 1] > (1000 * eps(squares)) ** 2 * squares[:, 0]
    return squares, vectors.to(core.dtype), sound


def _may_hide_ties(values: Tensor, width: int) -> Tensor:
    """Whether about a block's worth of values cluster above the last; there may be more of them."""
    run = width - width // 4
    if width >= values.shape[-1]:
        return torch.zeros_like(values[:, 0], dtype=torch.bool)
    first, last = values[:, : 1 - run], values[:, run - 1 :]
    drop = 1 - values[:, -1:] / last
    return ((drop > PROMISED_ERROR / 2) & (1 - last / first < _TIED * drop.clamp_max(0.2))).any(-1)
