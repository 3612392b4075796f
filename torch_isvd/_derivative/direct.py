"""Direct solvers of the derivative's system: one factorization of `D Dᴴ` serves every σ."""

import torch
from torch import Tensor

from .._linalg.products import gram
from .._linalg.shifted import raised, solve_in_eigenbasis, solve_shifted
from .._linalg.small import svd_in_double, to_double
from .._linalg.tolerances import tie_level
from .._matrices.dense import Dense
from .discarded import Discarded, FormedDiscarded
from .system import GROWTH, ScaledSystem, Solved

_CHEAP_ENTRIES = 2**15  # Up to here, forming D costs less than projecting two products with A.


def solve_directly(system: ScaledSystem) -> Solved:
    """With the discarded vectors if the forward found them."""
    A, _, _, values, b, c, tail = system
    is_formed = tail.vectors is None or A.rows * A.columns <= _CHEAP_ENTRIES
    D = FormedDiscarded(system) if is_formed else Discarded(system)
    right_side, shifts = D.right(c).addcmul_(values[..., None], b), _shifts(values)
    if tail.values is None or tail.vectors is None:
        assert isinstance(D, FormedDiscarded)
        x, squares = solve_shifted(gram(D.tensor), right_side, *shifts, GROWTH)
    else:
        known = tail.values.square(), tail.vectors
        x, squares = solve_in_eigenbasis(*known, right_side, *shifts, GROWTH)
    values = squares.sqrt_()
    return Solved(x, D.left(x).add_(c).div_(values[..., None]), values)


def solve_in_double(system: ScaledSystem) -> Solved:
    """The last resort: by a float64 SVD of D, with none of our kernels."""
    assert isinstance(system.A, Dense)
    given = system.A.to_tensor(), system.unit, *system.triplets, system.b, system.c
    A, unit, Uh, S, Vh, b, c = map(to_double, given)
    D = A / unit - (Uh.mH * S[:, None]) @ Vh
    vectors, discarded, _ = svd_in_double(D)
    squares, margins = map(to_double, _shifts(system.values))
    squares = raised(squares, discarded[:, :1].square() + margins, GROWTH)[..., None]
    right_side = torch.addcmul(c @ D.mH, to_double(system.values)[..., None], b)
    x = (right_side @ vectors.mH / (squares - discarded[:, None].square())) @ vectors
    y, values = (x @ D + c) / squares.sqrt(), squares[..., 0].sqrt()
    return Solved(x.to(system.b), y.to(system.c), values.to(system.values))


def _shifts(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each σ², and how far it must stand above the eigenvalues of `D Dᴴ`."""
    return values.square(), 2 * values * tie_level(values)
