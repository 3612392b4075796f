"""The whole pipeline of the `POWER` route, as code that a compiler can see into.

It has none of the safeguards. Instead it says which matrices it got right, and the caller sends
the others through the ordinary pipeline.
"""

import torch
from torch import Tensor

from .._linalg.blocks import eps
from .._linalg.orthonormal import cholesky_shift
from .._linalg.unrolled import (
    State,
    from_pile,
    inverse_cholesky,
    leading_eigenvectors,
    loop,
    pile_diagonal,
    pile_identity,
    pile_product,
    row_products,
    stored,
    to_pile,
)
from .extract import fix_phases
from .power import shift

_MAX_GROWTH = 50.0
_MAX_PASSES = 4
_RANGE = (1e-15, 1e15)  # Of the singular values whose squares float32 holds with room to spare.


def fused_decompose(A: Tensor, gaussian: Tensor, rank: int, steps: int) -> tuple[Tensor, ...]:
    """`U, S, Vh` and who can be trusted, for real `(b, m, n)` matrices and a `(2, l, n)` Ω."""
    tall = A.shape[1] > A.shape[2]
    wide = stored(A.mT) if tall else A.contiguous()
    sketches = row_products(gaussian, wide[:, None])
    unit = stored(sketches[:, 0, 0].abs().amax(-1)[:, None, None])
    basis = _integrate(
        _orthonormalize((sketches / unit[..., None]).flatten(0, 1)).unflatten(0, (-1, 2))
    )

    def step(count: Tensor, basis: Tensor, image: Tensor, wide: Tensor, unit: Tensor) -> State:
        amount = shift(image.square().sum(-1), rank, count, steps)
        basis = _orthonormalize((row_products(image, wide) - amount * basis) / unit**2)
        return basis, basis @ wide

    basis, image = loop(lambda count, *_: count < steps, step, (basis, basis @ wide), wide, unit)
    Uh, S, Vh, sound = _extract(basis, image, unit, rank)
    U, Vh = fix_phases(*((Vh.mT, Uh) if tall else (Uh.mT, Vh)))
    return U.contiguous(), S, Vh.contiguous(), sound


def _gram(block: Tensor) -> Tensor:
    return to_pile(row_products(block, block))


def _orthonormalize(block: Tensor) -> Tensor:
    """Shifted Cholesky QR, repeated while a pass has magnified any row's errors."""

    def rough(count: Tensor, block: Tensor, growth: Tensor) -> Tensor:
        return (growth > _MAX_GROWTH).any() & (count < _MAX_PASSES)

    def once(count: Tensor, block: Tensor, growth: Tensor) -> State:
        gram = _gram(block)
        shifted = gram * (1 + cholesky_shift(block) * pile_identity(gram))
        inverse = stored(inverse_cholesky(shifted))
        return from_pile(inverse) @ block, (inverse * inverse * pile_diagonal(gram)).sum(1)

    return loop(rough, once, (block, block.new_full((block.shape[1], len(block)), torch.inf)))[0]


def _integrate(bases: Tensor) -> Tensor:
    """One Kolmogorov-Nagumo step. For two bases `XᴴX` is below 1/16, so `C` is `I - XᴴX / 2`."""
    first, second = bases.unbind(1)
    cosines = to_pile(row_products(first, second)) / 2
    identity, shared = pile_identity(cosines), pile_product(cosines, cosines.transpose(0, 1))
    bend = shared / 2 - 2 * pile_product(shared, shared)
    tangent = stored(torch.cat([-2 * shared, cosines], dim=1))
    point = torch.cat([identity - bend, torch.zeros_like(bend)], dim=1)
    return from_pile(point + pile_product(identity + bend, tangent)) @ bases.flatten(1, 2)


def _extract(basis: Tensor, image: Tensor, unit: Tensor, rank: int) -> tuple[Tensor, ...]:
    limit = eps(basis) ** 0.5
    drift = _gram(basis)
    drift = drift - pile_identity(drift)
    mend = pile_identity(drift) - drift / 2  # Squares what is left of the error.
    core = pile_product(pile_product(mend, _gram(image) / unit[:, 0, 0] ** 2), mend)
    weights = from_pile(pile_product(leading_eigenvectors(core, rank, limit / 32), mend))
    Uh, Vh = weights @ basis, weights @ image
    crossed = _gram(Vh)
    values = pile_diagonal(crossed).sqrt()
    skew = stored(crossed / values / values[:, None] - pile_identity(crossed))
    # Later rows give way to earlier ones, as in Gram-Schmidt, so that U S Vh keeps its accuracy.
    rows = torch.arange(rank, device=basis.device)[:, None, None]
    turn = (pile_identity(skew) - skew * (rows > rows.transpose(0, 1))) / values
    sound = (drift.abs().amax((0, 1)) < limit) & (skew.abs().amax((0, 1)) < limit)
    sound &= (values[-1] > _RANGE[0]) & (values[0] < _RANGE[1])
    return Uh, values.cummin(0).values.T.contiguous(), from_pile(turn) @ Vh, sound
