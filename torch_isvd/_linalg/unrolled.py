"""Small real linear algebra as elementwise steps, for a compiler to fuse. Slow when run eagerly.

LAPACK takes a batch one matrix at a time. Here a *pile* is `(w, w, b)`: with the batch innermost,
every step is vectorised across it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_SWEEPS = 8

State = tuple[Tensor, ...]


def stored(tensor: Tensor) -> Tensor:
    """`tensor`, written to memory. Otherwise the compiler recomputes it in each later step."""
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def loop(
    condition: Callable[..., Tensor], body: Callable[..., State], state: State, *constants: Tensor
) -> State:
    """`state = body(count, *state, *constants)` while `condition` holds, compiled only once."""

    def advance(count: Tensor, *rest: Tensor) -> State:
        return count + 1, *(part.contiguous() for part in body(count, *rest))

    start = (torch.zeros((), dtype=torch.int64, device=state[0].device), *map(stored, state))
    # `torch.while_loop` would start Dynamo, and this runs beneath it.
    return tuple(torch.ops.higher_order.while_loop(condition, advance, start, constants)[1:])


def to_pile(matrices: Tensor) -> Tensor:
    return stored(stored(matrices).permute(1, 2, 0))


def from_pile(pile: Tensor) -> Tensor:
    return stored(stored(pile).permute(2, 0, 1))


def pile_product(first: Tensor, second: Tensor) -> Tensor:
    return stored((first[:, :, None] * second).sum(1))


def pile_identity(pile: Tensor) -> Tensor:
    return torch.eye(len(pile), dtype=pile.dtype, device=pile.device)[..., None]


def pile_diagonal(pile: Tensor) -> Tensor:
    index = torch.arange(len(pile), device=pile.device)
    return pile[index, index]


def row_products(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second.mT`, a row at a time, so that all rows share each load of `second`."""
    return torch.stack([(row[..., None, :] * second).sum(-1) for row in first.unbind(-2)], dim=-2)


def inverse_cholesky(gram: Tensor) -> Tensor:
    """`L⁻¹` for a pile of `L Lᵀ`, by elimination on `[gram | I]`."""
    rows = torch.arange(len(gram), device=gram.device)[:, None, None]
    columns, work = rows.transpose(0, 1), gram
    # In place of each eliminated column stands that of the inverse, so one square holds both.
    for step in range(len(gram)):
        scale = work[step, step].rsqrt()
        pivot_row = torch.where(columns == step, 1.0, work[step][None]) * scale
        below = torch.where(columns == step, 0.0, work) - work[:, step, None] * scale * pivot_row
        work = stored(torch.where(rows > step, below, torch.where(rows == step, pivot_row, work)))
    return torch.where(rows >= columns, work, 0.0)


def leading_eigenvectors(pile: Tensor, count: int, tolerance: float) -> Tensor:
    """The first `count` eigenvectors, as rows, by Jacobi rotations. The width must be even.

    Each round turns row i against row `w - 1 - i`, then moves all rows but the first along by one.
    Rounds go on until the entries off the diagonal are `tolerance` times those on it.
    """
    width = len(pile)
    index = torch.arange(width, device=pile.device)

    def unfinished(rounds: Tensor, work: Tensor, vectors: Tensor) -> Tensor:
        bound = tolerance * pile_diagonal(work)
        coupled = work * work * (1 - pile_identity(work)) > bound * bound[:, None]
        return coupled.any() & (rounds < _MAX_SWEEPS * (width - 1))

    def rotate(rounds: Tensor, work: Tensor, vectors: Tensor) -> State:
        index = torch.arange(width, device=work.device)
        moved = torch.where(index == 0, 0, index % (width - 1) + 1)
        partner = width - 1 - moved
        coupling = work[moved, partner] + work[partner, moved]
        gap = work[moved, moved] - work[partner, partner]
        side = torch.where(gap == 0, torch.sign(moved - partner)[:, None], torch.sign(gap))
        tangent = side * coupling / (gap.abs() + (gap * gap + coupling * coupling).sqrt() + 1e-18)
        cosine = stored((1 + tangent * tangent).rsqrt())
        sine = stored(cosine * tangent)
        work = stored(cosine[:, None] * work[moved] + sine[:, None] * work[partner])
        return (
            cosine * work[:, moved] + sine * work[:, partner],
            cosine[:, None] * vectors[moved] + sine[:, None] * vectors[partner],
        )

    work, vectors = loop(unfinished, rotate, (pile, pile_identity(pile).expand_as(pile)))
    values = stored(pile_diagonal(work))
    ahead = (values > values[:, None]) | (
        (values == values[:, None]) & (index < index[:, None])[..., None]
    )
    chosen = ahead.to(pile.dtype).sum(1) == index[:count, None, None]
    return pile_product(chosen.to(pile.dtype), vectors)
