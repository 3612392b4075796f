"""Orthonormal bases: by a Gram-Schmidt kernel, or by Cholesky QR, which every device batches.

Where a value may be read, plain Cholesky passes are tried first, and an unguarded context takes
them on trust. The guarded passes need no read. Each shrinks the Gram matrix's off-diagonal entries
by `1 + shift`, which keeps it positive definite, and divides the condition number by about
`shift ** -0.5`. Rows that depend on others get noise at the level of their own rounding error, so
the passes complete the basis at random.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels import calls, library
from .._support import devices
from .blocks import eps, identity_like, row_norms, tiny
from .context import Context
from .products import combine, gram, project_out, subtract
from .small import solve_lower

ROUGH = 1e-3
"""The loss of orthogonality that a basis may have when later steps only need its span."""

_GUARDED_PASSES = 4  # Enough for a condition number of 1 / eps.
_RESCUE = 100.0  # How much the shift grows when rounding has made a Gram matrix indefinite.
_PLAIN_ERROR = 1e-2  # A plain pass that would lose more orthogonality than this may break down.
_STRAIGHT = 10  # Rows that are orthogonal to this many rounding errors are left as they are.
# A row that keeps this much of its length in a projection needs no further one. With less, it would
# magnify the basis's own loss of orthogonality.
KEPT = 0.5**0.5
_MAX_PROJECTIONS = 4  # Two are the rule; one more follows each time that a row is replaced.

# Gram-Schmidt takes a row at a time on one thread, so it wins while the block stays in the cache.
_KERNEL_ENTRIES = 2**17
_KERNEL_WORK = 2**23
_STEP_WORK = 2**22  # Past this, sharing a projection among threads saves more than one call does.
ROW_BY_ROW = 48
"""More rows that are nearly orthogonal already are quicker through their Gram matrix."""


def orthonormalize(block: Tensor, context: Context, accuracy: float = 0.0) -> tuple[Tensor, Tensor]:
    """Return `basis, factor` with `block = factor @ basis` and `factor` lower triangular.

    The basis is orthonormal to `accuracy`, or to rounding. `block` is `(b, w, m)`, with `w <= m`.
    """
    if _suits_kernel(block):
        return calls.orthonormalize(block)
    return _cholesky_qr(block, context, accuracy)


def _cholesky_qr(block: Tensor, context: Context, accuracy: float) -> tuple[Tensor, Tensor]:
    if context.breakdowns is not None:
        return _unguarded_pass(block, context.breakdowns)
    if context.may_wait and (found := _plain_passes(block, context, accuracy)) is not None:
        return found
    (basis, norms), factor = _with_noise(block, context, 2), None
    for count in range(_GUARDED_PASSES):
        basis, lower = _guarded_pass(basis, context, may_fail=count < 2)
        factor = lower if factor is None else factor @ lower
    assert factor is not None
    return basis, factor * (norms > 0)  # A zero row is noise alone, and has no length.


def normalize(block: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """`orthonormalize` for rows that should be orthogonal already: the basis and their lengths.

    `block` may be overwritten.
    """
    if suits_row_kernel(block):
        basis, factor = calls.orthonormalize(block, overwrite=True)
        return basis, factor.diagonal(dim1=1, dim2=2).real
    return _torch_normalize(block, context)


def _torch_normalize(block: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    if context.reads_are_cheap:
        squares = gram(block)
        lengths = squares.diagonal(dim1=1, dim2=2).real.sqrt()
        scales = lengths.reciprocal()[..., None]
        cosines = squares.mul_(scales).mul_(scales.mT)
        skew = float(torch.linalg.vector_norm(cosines.tril(-1), dim=(1, 2)).max())
        if skew**2 < eps(block) and float(lengths.min()) ** 2 > _floor(block):
            if skew < _STRAIGHT * eps(block):
                return block.mul_(scales), lengths
            return straightened(block.mul_(scales), cosines), lengths
    basis, factor = orthonormalize(block, context)
    return basis, factor.diagonal(dim1=1, dim2=2).real


def straightened(block: Tensor, squares: Tensor | None = None) -> Tensor:
    """A nearly orthonormal block with that error squared, by Gram-Schmidt to first order.

    `squares` is its Gram matrix, if that is known, and is overwritten.
    """
    excess = (gram(block) if squares is None else squares).tril_()
    excess.diagonal(dim1=1, dim2=2).sub_(1).mul_(0.5)
    return subtract(block, excess, block)


def extend(block: Tensor, basis: Tensor, context: Context, least_kept: float = KEPT) -> Tensor:
    """Orthonormal rows that are orthogonal to `basis` and span `block`.

    `block` has had its part in `basis` taken out once, so rounding error of that is left. Where
    nothing else is left, the rows are random. They are projected again until each keeps
    `least_kept` of its length.
    """
    if context.breakdowns is not None:
        block = _unguarded_pass(block, context.breakdowns)[0]
        return _unguarded_pass(project_out(block, basis), context.breakdowns)[0]
    if not context.reads_are_cheap:
        block = _with_noise(block, context, 16)[0]  # More than the error left by the projection.
        for count in range(_GUARDED_PASSES):
            block = project_out(block, basis) if count > 0 else block
            block = _guarded_pass(block, context, may_fail=count < 2)[0]
        return block
    block = orthonormalize(block, context, ROUGH)[0]
    for _ in range(_MAX_PROJECTIONS):
        block, factor = orthonormalize(project_out(block, basis), context)
        kept = factor.diagonal(dim1=1, dim2=2).real[..., None]
        if not (kept < least_kept).any():
            break
        block = context.perturbed(block, (kept < ROUGH).to(kept.dtype))
    return block


def step_kernel_rows(shape: Sequence[int], dtype: torch.dtype, threads: int) -> int:
    """The largest basis for which one kernel should take the Lanczos step of such a block."""
    batch, width, length = shape
    if width > ROW_BY_ROW or not _is_small(shape, dtype):
        return 0
    most = _STEP_WORK // (width * length * (4 if dtype.is_complex else 1))
    return length - width if batch >= threads else min(most, length - width)


def suits_step_kernel(block: Tensor, size: int) -> bool:
    """Whether a kernel should project `block` on a basis of `size` rows, and orthonormalise it."""
    most = step_kernel_rows(block.shape, block.dtype, torch.get_num_threads())
    return size <= most and library.takes_any(block)


def suits_row_kernel(block: Tensor) -> bool:
    """Whether the kernel is the quickest way even for rows that are nearly orthogonal."""
    return block.shape[1] <= ROW_BY_ROW and _suits_kernel(block)


def _suits_kernel(block: Tensor) -> bool:
    return _is_small(block.shape, block.dtype) and library.takes_any(block)


def _is_small(shape: Sequence[int], dtype: torch.dtype) -> bool:
    batch, width, length = shape
    length *= 4 if dtype.is_complex else 1  # The real block has twice the rows and columns.
    return width * length <= _KERNEL_ENTRIES and width**2 * length <= batch * _KERNEL_WORK


def _unguarded_pass(block: Tensor, breakdowns: list[Tensor]) -> tuple[Tensor, Tensor]:
    """It loses orthogonality as the square of the condition number, and may break down."""
    lower, failed = devices.linalg("cholesky_ex", gram(block))
    breakdowns.append(failed)
    return solve_lower(lower, block), lower


def _plain_passes(block: Tensor, context: Context, accuracy: float) -> tuple[Tensor, Tensor] | None:
    """One or two. `None` if any matrix's rows are nearly dependent, out of range, or not finite."""
    squares, most = gram(block), (_PLAIN_ERROR / eps(block)) ** 0.5
    lower, failed = devices.linalg("cholesky_ex", squares)
    inverse = solve_lower(lower, identity_like(lower))
    # How much each row's errors are magnified: 1 for orthogonal rows. Underflow counts as too much.
    norms = squares.diagonal(dim1=1, dim2=2).real.clamp_min(_floor(block) * most**2).sqrt_()
    growths = torch.linalg.vector_norm(inverse * norms[:, None], dim=-1)
    growth = float(growths.add_(failed[:, None], alpha=most).max())
    if not growth < most:
        return None
    block = combine(inverse, block)
    if eps(block) * growth**2 <= max(accuracy, 4 * eps(block)):
        return block, lower
    again = devices.linalg("cholesky_ex", gram(block))[0]
    return _divided(again, block, context), lower @ again


def _divided(lower: Tensor, block: Tensor, context: Context) -> Tensor:
    """`lower⁻¹ @ block`. On a CPU, inverting and multiplying is several times as fast."""
    if context.reads_are_cheap:
        return combine(solve_lower(lower, identity_like(lower)), block)
    return solve_lower(lower, block)


def _floor(block: Tensor) -> float:
    """Squared row norms below this have lost digits to underflow."""
    return tiny(block) / eps(block) ** 2


def _with_noise(block: Tensor, context: Context, errors: float) -> tuple[Tensor, Tensor]:
    """Independent rows, and their norms before. Each gets this many rounding `errors` of noise."""
    norms, least = row_norms(block)[..., None], _floor(block) ** 0.5
    return context.perturbed(block, (norms * (errors * eps(block))).clamp_min_(least)), norms


def _guarded_pass(block: Tensor, context: Context, *, may_fail: bool) -> tuple[Tensor, Tensor]:
    """The block after one shifted pass, and the factor that was taken out of it.

    After two passes the rows are too far from dependent for a third to fail.
    """
    shrink = _shrinking_masks(block, context)
    if may_fail:  # The rescue is factored in the same call, since no value may be read.
        lowers, failed = devices.linalg("cholesky_ex", gram(block) * shrink)
        lower = torch.where(failed[0, :, None, None].bool(), lowers[1], lowers[0])
    else:
        lower = devices.linalg("cholesky_ex", gram(block) * shrink[0])[0]
    return _divided(lower, block, context), lower


def _shrinking_masks(block: Tensor, context: Context) -> Tensor:
    """`(2, 1, w, w)`: ones on the diagonal and `1 / (1 + shift)` off it; the second to rescue."""
    width = block.shape[1]
    key = ("shrink", width, block.dtype)
    if key not in context.constants:
        shift = eps(block) * (width + 16)  # Enough to outweigh the Gram matrix's rounding errors.
        masks = block.new_full((2, 1, width, width), 1 / (1 + shift))
        masks[1].fill_(1 / (1 + _RESCUE * shift))
        masks.diagonal(dim1=2, dim2=3).fill_(1)
        context.constants[key] = masks
    return context.constants[key]
