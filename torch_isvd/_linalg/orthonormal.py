"""Orthonormal bases by shifted Cholesky QR.

Each pass factors the Gram matrix with its off-diagonal entries shrunk by `1 + shift`, which keeps
it positive definite, and divides the condition number by about `shift ** -0.5`. Rows that depend
on others get noise at the level of their own rounding error, so the passes complete the basis
with random directions. Unlike Householder QR, all of it is batched on every device.
"""

import torch
from torch import Tensor

from .blocks import combine, eps, identity_like, project_out, row_norms, tiny
from .context import Context

ROUGH = 1e-3
"""The loss of orthogonality that a basis may have when later steps only need its span."""

_FIXED_PASSES = 4  # Enough for a condition number of 1 / eps.
_MAX_PASSES = 8
_RESCUE = 100.0  # How much the shift grows when rounding has made a Gram matrix indefinite.


def orthonormalize(
    block: Tensor, context: Context, *, against: Tensor | None = None, accuracy: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return `basis, factor` with `block = factor @ basis` and `factor` lower triangular.

    With `against`, the components along its rows are dropped first. Passes stop once the basis
    is orthonormal to `accuracy`, or to rounding. `block` has shape `(b, w, m)`, with `w <= m`.
    """
    if context.adaptive:
        return _until_accurate(block, context, against, max(accuracy, 8 * eps(block)))
    basis, factor = _with_noise(block, context)
    for _ in range(2 if accuracy >= ROUGH else _FIXED_PASSES):
        if against is not None:
            basis = project_out(basis, against)
        lower, inverse, _, _ = _factor_gram(basis @ basis.mH, context)
        basis, factor = combine(inverse, basis), factor @ lower
    return basis, factor


def _until_accurate(
    block: Tensor, context: Context, against: Tensor | None, accuracy: float
) -> tuple[Tensor, Tensor]:
    basis, factor, noisy = block, None, False
    for _ in range(_MAX_PASSES):
        source = basis
        if against is not None:
            basis = project_out(source, against)
        gram = basis @ basis.mH
        lower, inverse, squares, rescued = _factor_gram(gram, context)
        # How much the inverse magnifies errors: 1 for orthogonal rows, 1 / shift at the most.
        growth = (inverse.abs().square() * squares[:, None, :]).sum(-1)
        error = cholesky_shift(block) * (growth - 1).clamp_min(0).sqrt() * growth.sqrt()
        error = torch.where((squares <= _floor(block)) | rescued[:, None], 1.0, error)
        if against is not None:  # Cancellation leaves rounding error along `against`.
            lost = row_norms(source).square() / squares
            error = torch.where(lost > 4, (lost * eps(block)).clamp_min(2 * accuracy), error)
        worst = float(error.nan_to_num(nan=0.0).max())
        if worst > 0.05 and not noisy:
            basis, norms = _with_noise(source, context)
            factor, noisy = norms if factor is None else factor @ norms, True
            continue
        basis = combine(inverse, basis)
        factor = lower if factor is None else factor @ lower
        if worst <= accuracy:
            break
    assert factor is not None
    return basis, factor


def cholesky_shift(block: Tensor) -> float:
    """Enough to outweigh the rounding errors in the block's Gram matrix."""
    return eps(block) * (block.shape[-2] + 16)


def _floor(block: Tensor) -> float:
    """Squared row norms below this have lost digits to underflow."""
    return tiny(block) / eps(block) ** 2


def _factor_gram(gram: Tensor, context: Context) -> tuple[Tensor, ...]:
    """The shifted Cholesky factor, its inverse, the squared row norms, and who needed a rescue."""
    squares = gram.diagonal(dim1=-2, dim2=-1).real.clamp_min(_floor(gram))

    def cholesky(shift: float) -> tuple[Tensor, Tensor]:
        shrunk = gram / (1 + shift)
        shrunk.diagonal(dim1=-2, dim2=-1).copy_(squares)
        return torch.linalg.cholesky_ex(shrunk)

    lower, failed = cholesky(cholesky_shift(gram))
    failed = failed * squares.sum(-1).isfinite()
    if not context.adaptive or failed.any():
        rescued, _ = cholesky(_RESCUE * cholesky_shift(gram))
        lower = torch.where(failed[:, None, None] > 0, rescued, lower)
    # Inverting the small factor and multiplying is several times as fast as a triangular solve.
    inverse = torch.linalg.solve_triangular(lower, identity_like(lower), upper=False)
    return lower, inverse, squares, failed > 0


def _with_noise(block: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Unit rows that are independent of each other, and the diagonal factor that restores them."""
    norms = row_norms(block)[..., None]
    empty = norms.square() <= _floor(block)
    unit = block * torch.where(empty, 0.0, 1 / norms)
    amount = torch.where(empty, 1.0, 2 * eps(block)).to(norms.dtype)
    noisy = torch.addcmul(unit, amount, context.noise_like(block))
    return noisy, torch.diag_embed(norms[..., 0]).to(block.dtype)
