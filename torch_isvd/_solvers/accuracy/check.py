"""The check of finished triplets, whichever solver made them.

It trusts no eigensolver and no kernel that the solvers use. It combines the triplets into one, with
weights that make each one's allowed error count alike, and takes a single product with A. Then:

- the values must be finite and in descending order;
- U and V must be orthonormal, on one fixed combination of their columns;
- `A v - σ u` must be small, and its part along each u, which is the error of that σ, smaller still;
- the values must agree with A's Frobenius norm, and with those that the eigensolver reported.

That shows the triplets to be singular triplets. That no larger one was missed rests on the last
test and on the stopping rule.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import library, small_calls
from ..._linalg.arrays import Array, ignoring_nan, limits, namespace, sorted_descending, to_device
from ..._linalg.blocks import LONG_SUM, eps, magnitude, tiny
from ..._linalg.context import Context
from ..._linalg.probes import probe
from ..._linalg.products import plain_multiply
from ..._matrices.base import Matrix
from ..._matrices.dense import Dense
from ..._matrices.triplets import Triplets
from .goal import Goal

VALUE_SHARE = 0.01
VALUE_ROUNDING = 30
"""A value may be off by the first share of itself, and by this many rounding errors of σ₁."""

RESIDUAL_TIMES = {False: 5.0, True: 1.0}
"""A residual may be this many times as large, by whether vectors are promised. An error in a value
is of second order in its residual, so the stopping rule accepts residuals of 4.5 %."""

CROSSTALK = 0.3
"""The other triplets' rounding errors reach each one's test. This share of theirs is allowed."""

ENERGY_SHARE = 0.03
"""What squares of values that are each within 1 % may be off by, and a margin for rounding."""

REPORTED_ROUNDING = 100
"""An eigensolver's squares may be too large by this many rounding errors of the first."""


_KERNEL_ENTRIES = 2**21  # A larger matrix is read sooner by all threads than by one.


class Evidence(NamedTuple):
    """What a solver knows beside its triplets."""

    converged: Array | None = None
    """`(batch,)`: whether its own tests passed. `None` if all did."""
    reported: Tensor | None = None
    """`(batch, ·)`: the leading singular values as its eigensolver gave them, in any order."""
    norm: Tensor | None = None
    """`(batch, 1)`: the Frobenius norm, if that came free."""
    rounding: float | None = None
    """The rounding unit of `reported`, if that is not its dtype's."""


def check(
    A: Matrix,
    triplets: Triplets,
    evidence: Evidence,
    goal: Goal,
    context: Context,
    *,
    uses_kernels: bool = True,
) -> Tensor | None:
    """Which matrices pass both this check and the solver's tests; `None` if all are known to."""
    converged = evidence.converged
    if uses_kernels and _suits_kernel(A, triplets, evidence):
        assert isinstance(A, Dense)
        matrices = A.to_tensor(), triplets.Uh.mH, triplets.Vh
        # The conjugates pass the same tests, and that spares a copy of a lazily conjugated A.
        matrix, U, Vh = (
            (x.conj() if matrices[0].is_conj() else x).resolve_conj() for x in matrices
        )
        flags, succeeded = check_by_kernel(matrix, (U, triplets.S, Vh), goal, evidence.reported)
        if succeeded and (converged is None or converged.all()):
            return None
        return (flags[:, 0] == 1) & (True if converged is None else to_device(converged, A.device))
    tensors = {"S": triplets.S, **_measure(A, triplets)}
    if isinstance(converged, Tensor):
        tensors["converged"] = converged[:, None]
    if evidence.reported is not None:
        tensors["reported"] = evidence.reported
    if evidence.norm is not None:
        tensors["norm"] = evidence.norm
    numbers = dict(zip(tensors, context.read(list(tensors.values())), strict=True))
    passed = _are_triplets(numbers, goal) & _are_leading(numbers, A.rows, evidence.rounding)
    if converged is not None:
        passed &= numbers["converged"][:, 0] != 0 if "converged" in numbers else converged
    if context.may_wait and not A.anywhere(~passed):
        return None
    return to_device(passed, A.device)


def check_by_kernel(
    A: Tensor,
    factors: tuple[Tensor, Tensor, Tensor],
    goal: Goal,
    reported: Tensor | None,
    earlier: Tensor | None = None,
) -> tuple[Tensor, bool]:
    """`small_calls.check_triplets` with this file's tolerances. It finds A's norm by itself."""
    unit = eps(A)
    for_triplets = VALUE_SHARE, VALUE_ROUNDING * unit, RESIDUAL_TIMES[goal.subspaces], CROSSTALK
    scalars = *for_triplets, unit**0.5, ENERGY_SHARE, REPORTED_ROUNDING * unit
    return small_calls.check_triplets(A, factors, scalars, reported, earlier)


def _suits_kernel(A: Matrix, triplets: Triplets, evidence: Evidence) -> bool:
    """The kernel gives each matrix one thread, and sums each row at once."""
    if not (isinstance(A, Dense) and A.is_ready) or evidence.rounding or A.columns > LONG_SUM:
        return False
    is_shared = A.batch >= torch.get_num_threads() or A.rows * A.columns <= _KERNEL_ENTRIES
    return is_shared and library.takes_any(A.to_tensor(), triplets.Uh, triplets.Vh)


def _measure(A: Matrix, triplets: Triplets) -> dict[str, Tensor]:
    """Each error in units of what is allowed for it, from the combination of the triplets."""
    Uh, S, Vh = triplets
    weights = probe(S.shape[1], S).expand_as(S)
    root = S[:, :1].clamp_min(tiny(S)).sqrt()  # Dividing by it twice keeps products in range.
    scaled = S / root
    allowed = torch.add(scaled, root, alpha=VALUE_ROUNDING * (A.eps or eps(S)) / VALUE_SHARE)
    over = weights / allowed
    right = plain_multiply(torch.stack([over, weights], 1).to(Vh.dtype), Vh)
    left = plain_multiply(torch.stack([over * scaled, weights], 1).to(Uh.dtype), Uh)
    row = right[:, :1]
    if isinstance(A, Dense):
        image = A.plain_right(row)
    else:  # An operator may round its argument to half precision.
        size = magnitude(row, 2)
        image = A.right(row / size).mul_(size)
    residual = left[:, 0].addcdiv_(image[:, 0], root, value=-1)
    along_left, along_right = plain_multiply(left, Uh.mH), plain_multiply(right[:, 1:], Vh.mH)
    along = torch.cat([along_left, along_right], 1)
    along = (torch.view_as_real(along) if along.is_complex() else along).flatten(1)
    length = torch.linalg.vector_norm(residual, dim=1, keepdim=True)
    return {"weights": weights, "along": along, "length": length}


@ignoring_nan
def _are_triplets(numbers: dict[str, Array], goal: Goal) -> Array:
    S, weights, xp = numbers["S"], numbers["weights"][:1], namespace(numbers["S"])
    along = numbers["along"].reshape(len(S), 3, S.shape[1], -1)
    size = (weights * weights).sum() ** 0.5
    # An imaginary part, if there is one, should be zero.
    real, imaginary = along[..., 0], abs(along[..., 1:]).sum(-1)
    errors = abs(real[:, 0]) + imaginary[:, 0]
    skews = abs(real[:, 1:] - weights) + imaginary[:, 1:]
    passed = (errors <= (abs(weights) + CROSSTALK * size) * VALUE_SHARE).all(1)
    passed &= numbers["length"][:, 0] <= size * (VALUE_SHARE * RESIDUAL_TIMES[goal.subspaces])
    passed &= xp.amax(skews, axis=(1, 2)) <= size * limits(S)[0] ** 0.5
    return passed & (S[:, 1:] <= S[:, :-1]).all(1) & (S[:, -1] >= 0)


@ignoring_nan
def _are_leading(numbers: dict[str, Array], side: int, rounding: float | None) -> Array:
    S, (unit, smallest) = numbers["S"], limits(numbers["S"])
    top, rank = S[:, :1].clip(min=smallest), S.shape[1]
    squares, passed = (S / top) ** 2, top[:, 0] < float("inf")
    if "reported" in numbers:
        reported = (sorted_descending(numbers["reported"])[:, :rank] / top) ** 2
        slack = REPORTED_ROUNDING * (rounding or unit)
        passed &= (reported <= (1 + ENERGY_SHARE) * squares + slack).all(1)
    if "norm" in numbers:
        energy, kept = (numbers["norm"][:, 0] / top[:, 0]) ** 2, squares.sum(1)
        most = kept + (side - rank) * squares[:, -1]
        passed &= (kept <= (1 + ENERGY_SHARE) * energy) & (energy <= (1 + ENERGY_SHARE) * most)
    return passed
