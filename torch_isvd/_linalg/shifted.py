"""Systems `(shift - G) x = b`: one positive semidefinite G, and a shift for each row of a block."""

import math

import torch
from torch import Tensor

from .._kernels import calls, library
from .products import multiply, subtract
from .small import kernel_pays, torch_eigh


def solve_shifted(
    G: Tensor, block: Tensor, shifts: Tensor, margins: Tensor, growth: float
) -> tuple[Tensor, Tensor]:
    """The solutions, and the shifts that were used.

    Until a shift exceeds all of G's eigenvalues by its margin, it is multiplied by `growth`.
    """
    batch, side, _ = G.shape
    is_taken = library.takes_any(G, block) and library.takes(shifts, margins)
    if is_taken and shifts.dtype == G.dtype.to_real() and kernel_pays(batch, side, block.shape[1]):
        return calls.solve_shifted(G, block, shifts, margins, growth)
    return solve_in_eigenbasis(*torch_eigh(G, side), block, shifts, margins, growth)


def solve_in_eigenbasis(
    values: Tensor, vectors: Tensor, block: Tensor, shifts: Tensor, margins: Tensor, growth: float
) -> tuple[Tensor, Tensor]:
    """`solve_shifted` from G's descending eigenvalues and their block. G is zero outside it."""
    shifts = raised(shifts, values[:, :1] + margins, growth)
    values, each = values[:, None], shifts[..., None]
    weights = multiply(block, vectors.mH).mul_(values / (values - each))
    return subtract(block, weights, vectors).div_(each), shifts


def raised(shifts: Tensor, least: Tensor, growth: float) -> Tensor:
    """`shifts`, each multiplied by `growth` as often as it takes to reach `least`."""
    times = ((least / shifts).clamp_min(1).log() / math.log(growth)).ceil()
    return shifts * torch.pow(growth, times)
