"""The one internal result type, from the solvers up to the entry points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._matrices.triplets import Triplets
from .._planning.options import Request
from .._support.precision import working_dtype

_STEP_COUNTS = ("integration_steps", "refinement_steps")
_DEFAULTS = {"finite": True, "converged": True, "direct": False} | dict.fromkeys(_STEP_COUNTS, 0)


class Solution(NamedTuple):
    """The factors of a batch, and what else is known of them. Every field starts with the batch.

    A field is `None` if nobody asked for it. So is a field of `Info` that has its default for every
    matrix: finite, converged, not direct, and no steps. A usual call then makes no tensor for it.

    Attributes:
        U: `(batch, m, k)`, contiguous, with the largest entry of each column real and positive.
        S: the values or, at the end of a call with `Request.core`, their diagonal matrix.
        Vh: `(batch, k, n)`.
        product: `U diag(S) Vh`.
        tail_values: for the derivative, the discarded σ over σ₁: all, or a bound on the first.
        tail_vectors: the block of their vectors on A's short side, with `Request.keeps_tail`.
        upper_bound: `(batch, 1)`, after a search for the rank: no discarded σ is above this.
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    product: Tensor | None = None
    tail_values: Tensor | None = None
    tail_vectors: Tensor | None = None
    upper_bound: Tensor | None = None
    finite: Tensor | None = None
    converged: Tensor | None = None
    direct: Tensor | None = None
    integration_steps: Tensor | None = None
    refinement_steps: Tensor | None = None
    residuals: Tensor | None = None

    @property
    def triplets(self) -> Triplets:
        return Triplets(self.U.mH, self.S, self.Vh)

    def field(self, name: str) -> Tensor:
        """A field of `Info` for a flat batch, with its default filled in."""
        value = getattr(self, name)
        if value is None:
            return torch.full(self.S.shape[:1], _DEFAULTS[name], device=self.S.device)
        return value

    def with_defaults(self) -> "Solution":
        return self._replace(**{name: self.field(name) for name in _DEFAULTS})

    def map(self, change: Callable[[Tensor], Tensor]) -> "Solution":
        return Solution(*[None if field is None else change(field) for field in self])  # type: ignore[arg-type]

    def unflattened(self, batch: Sequence[int]) -> "Solution":
        if len(batch) == 1:
            return self
        return self.map(lambda field: field.view((*batch, *field.shape[1:])))

    def merged(self, index: Tensor, later: "Solution") -> "Solution":
        """With the matrices at `index` taken from a later attempt, in place. The steps add up."""
        whole, later = self.with_defaults(), later.with_defaults()
        for name, field, part in zip(self._fields, whole, later, strict=True):
            if field is not None and part is not None:
                field.index_put_((index,), part, accumulate=name in _STEP_COUNTS)
        return whole


def joined(parts: Sequence[Solution]) -> Solution:
    """The solutions of consecutive parts of a flat batch, as one."""
    if len(parts) == 1:
        return parts[0]
    if any(getattr(part, name) is not None for part in parts for name in _DEFAULTS):
        parts = [part.with_defaults() for part in parts]
    fields = [None if x[0] is None else torch.cat(x) for x in zip(*parts, strict=True)]
    return Solution(*fields)  # type: ignore[arg-type]


def blank_solution(shape: Sequence[int], rank: int, request: Request, like: Tensor) -> Solution:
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
        count = min(rows, columns) - rank if request.keeps_tail else 1
        fields["tail_values"] = room(count, dtype=real)
    if request.info:
        fields["residuals"] = room(rank, dtype=real)
        for name, default in _DEFAULTS.items():
            fields[name] = room(dtype=torch.int64 if name in _STEP_COUNTS else torch.bool)
            fields[name].fill_(default)
    S = room(rank, rank) if request.core else room(rank, dtype=real)
    return Solution(room(rows, rank), S, room(rank, columns), **fields)
