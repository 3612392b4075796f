"""A decomposition as the entry points receive it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.phases import fix_phases_in_place
from .._linalg.products import multiply
from .._planning.options import Request
from .._support.precision import working_dtype
from .found import Found


class Outcome(NamedTuple):
    """The factors, and whatever else the `Request` asked for. Every field starts with the batch."""

    U: Tensor
    S: Tensor
    """The values or, with `Request.core`, their diagonal matrix."""
    Vh: Tensor
    product: Tensor | None = None
    tail_values: Tensor | None = None
    tail_vectors: Tensor | None = None
    """These two are for the derivative: see `Found`."""
    ceiling: Tensor | None = None
    """See `Found`."""
    finite: Tensor | None = None
    converged: Tensor | None = None
    direct: Tensor | None = None
    integration_steps: Tensor | None = None
    refinement_steps: Tensor | None = None
    residuals: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Outcome":
        return Outcome(*[None if field is None else change(field) for field in self])  # type: ignore[arg-type]

    def unflattened(self, batch: Sequence[int]) -> "Outcome":
        if len(batch) == 1:
            return self
        return self.map(lambda field: field.view((*batch, *field.shape[1:])))


def conclude(found: Found, request: Request, dtype: torch.dtype) -> Outcome:
    """Apply the sign convention, and give NaN to matrices that are not finite.

    `finite` and `converged` are left out if they were not asked for and are known to be all true.
    The product, if there is one, has `dtype`.
    """
    (Uh, S, Vh), fields = found.triplets, {}
    if found.converged is not True or request.info:
        finite = S.isfinite().all(1)
        poison = torch.where(finite, 1.0, torch.nan)[:, None].to(S.dtype)
        Uh, S, Vh = Uh * poison[..., None], S * poison, Vh * poison[..., None]
        fields = {"finite": finite, "converged": finite & found.converged}
        fields["refinement_steps"] = found.each(found.refinement_steps)
        if found.residuals is not None:
            fields["residuals"] = found.residuals * poison
    if request.info:
        fields["direct"] = found.each(found.direct)
        fields["integration_steps"] = found.each(found.integration_steps)
    if request.derivative:
        known = found.tail_values
        fields["tail_values"] = S.new_zeros(len(S), 1) if known is None else known.contiguous()
    if found.tail_vectors is not None:
        fields["tail_vectors"] = found.tail_vectors.contiguous().resolve_conj()
    U, Vh = fix_phases_in_place(Uh, Vh)
    if request.product:
        fields["product"] = multiply(U * S[:, None], Vh).to(dtype).contiguous()
    S = torch.diag_embed(S).to(U.dtype) if request.core else S.contiguous()
    return Outcome(U, S, Vh, ceiling=found.ceiling, **fields)


def blank_outcome(shape: Sequence[int], rank: int, request: Request, like: Tensor) -> Outcome:
    """Room for all that `request` asks for. At rank 0, or for an empty batch, it is the result."""
    *batch, rows, columns = shape
    dtype = working_dtype(like.dtype)
    real = like.new_empty((), dtype=dtype).real.dtype

    def room(*sizes: int, dtype: torch.dtype = dtype) -> Tensor:
        return like.new_empty((*batch, *sizes), dtype=dtype)

    fields = {}
    if request.product:
        fields["product"] = room(rows, columns, dtype=like.dtype)
    if request.keeps_tail:
        side = min(rows, columns)
        fields["tail_vectors"] = room(side - rank, side)
    if request.derivative:
        fields["tail_values"] = room(
            min(rows, columns) - rank if request.keeps_tail else 1, dtype=real
        )
    if request.info:
        fields["finite"], fields["converged"] = (room(dtype=torch.bool).fill_(1) for _ in range(2))
        fields["direct"], fields["residuals"] = (
            room(dtype=torch.bool).zero_(),
            room(rank, dtype=real),
        )
        for name in ("integration_steps", "refinement_steps"):
            fields[name] = room(dtype=torch.int64).zero_()
    S = room(rank, rank) if request.core else room(rank, dtype=real)
    return Outcome(room(rows, rank), S, room(rank, columns), **fields)
