"""The two opaque operations: they hold the adaptive loops and the seeded generator.

Both take any batch shape and return fresh tensors; views would crash forward mode.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._linalg.precision import full_precision
from .._stages.batches import decompose_dense, solve_tail_dense, trivial_outcome, warm_start
from .._stages.extract import Triplets
from .._stages.pipeline import Outcome
from .arguments import PACKED_SCHEMA, unpack
from .results import require_finite, warn_unconverged

# Flags, added together, for what an entry point wants from `decompose`.
PRODUCT = 1  # Return `U diag(S) Vh` too, and S as a matrix: see `rules.py`.
CENTER = 2  # Subtract each column's mean.
MEASURE = 4  # Compute the residuals.
RAISE = 8  # Raise on a non-finite matrix.
WARN = 16  # Warn about accuracy that was not reached.
INLINE = 32  # A compiler is tracing the call, and may see into it: see `inlined.py`.

_TAGS = (torch.Tag.cudagraph_unsafe,)  # type: ignore[attr-defined]


@contextlib.contextmanager
def _kernel(device: torch.device) -> Iterator[None]:
    """The state in which the stages run.

    Beneath a dispatch mode, as in a compiled graph's first run, PyTorch has switched off the keys
    that apply lazy conjugation, and would silently ignore every `.mH` on complex tensors.
    """
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False), full_precision(device):
        yield


def with_product(outcome: Outcome, A: Tensor, flags: int) -> tuple[Tensor, ...]:
    """The results of `decompose`: the product (empty unless asked for), then the outcome."""
    if not flags & PRODUCT:
        return A.new_empty(*A.shape[:-2], 0), *outcome
    U, S, Vh, finite, *rest = outcome
    product = (U * S[..., None, :]) @ Vh
    if S.shape[-1] == 0:  # Empty factors cannot carry the NaN.
        product = torch.where(finite[..., None, None], product, torch.nan)
    return product.to(A.dtype), U, torch.diag_embed(S).to(U.dtype), Vh, finite, *rest


@torch.library.custom_op(
    "torch_isvd::decompose",
    mutates_args=(),
    schema=f"(Tensor A, Tensor? U, Tensor? Vh, Tensor? drawn_seed, int flags, {PACKED_SCHEMA}) "
    f"-> ({', '.join(['Tensor'] * (1 + len(Outcome._fields)))})",
    tags=_TAGS,
)
def decompose(
    A: Tensor, U: Tensor | None, Vh: Tensor | None, seed: Tensor | None, flags: int, *packed: Any
) -> tuple[Tensor, ...]:
    options = unpack(packed, seed)
    with _kernel(A.device):
        outcome = decompose_dense(
            A,
            options,
            warm_start(U, Vh),
            center=bool(flags & CENTER),
            measure=bool(flags & MEASURE),
        )
        # Checked in here, where values exist: fake and meta tensors never get this far.
        if flags & RAISE:
            require_finite(outcome.finite)
        if flags & WARN:
            warn_unconverged(outcome, options)
        return with_product(outcome, A, flags)


@decompose.register_fake
def _(A: Tensor, U: Any, Vh: Any, seed: Any, flags: int, rank: int, *_: Any) -> tuple[Tensor, ...]:
    with full_precision(A.device):
        return with_product(trivial_outcome(A.shape, rank, A), A, flags)


@torch.library.custom_op("torch_isvd::solve_tail", mutates_args=(), tags=_TAGS)
def solve_tail(
    A: Tensor,
    U: Tensor,
    core: Tensor,
    Vh: Tensor,
    b: Tensor,
    c: Tensor,
    center: bool,
    tol: float | None,
    refine: int | None,
) -> tuple[Tensor, Tensor]:
    """`_stages.tail.solve_tail` for `(*, m, k)` and `(*, n, k)` columns, and a diagonal core."""
    with _kernel(A.device):
        triplets = Triplets(U.mH, core.diagonal(dim1=-2, dim2=-1).real, Vh)
        x, y = solve_tail_dense(A, triplets, b.mH, c.mH, center=center, tol=tol, refine=refine)
        return b.new_empty(b.shape).copy_(x.mH), c.new_empty(c.shape).copy_(y.mH)


@solve_tail.register_fake
def _(A: Any, U: Any, core: Any, Vh: Any, b: Tensor, c: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return b.new_empty(b.shape), c.new_empty(c.shape)
