"""`decompose` for a compiler: `_stages/fused.py` in the graph, between two small opaque ops."""

from typing import Any

import torch
from torch import Tensor

from .._linalg.context import Context
from .._linalg.precision import full_precision, products_are_exact
from .._stages.batches import decompose_dense, flat, trivial_outcome
from .._stages.fused import fused_decompose
from .._stages.options import Options
from .._stages.plan import Access, Route, make_plan
from .arguments import PACKED_SCHEMA, Packed, unpack
from .custom_ops import with_product

_LEAST_BATCH = 128  # Below this, the gain does not repay the time to compile.
_MAX_COLUMNS = 512  # Beyond this the products dominate, and BLAS is as quick.
_MAX_WIDTH = 16  # The time to compile grows with the width.


def try_inlined(A: Tensor, flags: int, packed: Packed) -> tuple[Tensor, ...] | None:
    """The results of `custom_ops.decompose`, or `None` where that op has to do the work."""
    options = unpack(packed)
    width = _sketch_width(A, options)
    if width is None or options.refine is None:
        return None
    matrices = flat(A)
    with full_precision(A.device):
        gaussian = _gaussian(matrices[:0], 2 * width, options.seed).view(2, width, -1)
        *factors, sound = fused_decompose(matrices, gaussian, options.rank, options.refine)
        _repair(matrices, *factors, sound, *packed)
        U, S, Vh = (factor.view(*A.shape[:-2], *factor.shape[1:]).clone() for factor in factors)
        outcome = trivial_outcome(A.shape, options.rank, A)
        outcome = outcome._replace(U=U, S=S, Vh=Vh, finite=S.isfinite().all(-1))
        return with_product(outcome, A, flags)


def _sketch_width(A: Tensor, options: Options) -> int | None:
    """`None` unless the fused stages apply. Symbolic sizes never do, and get no guard."""
    if not all(isinstance(size, int | str | None) for size in (*A.shape, *vars(options).values())):
        return None
    plain = Options(
        options.rank, None, options.oversample, refine=options.refine, seed=options.seed
    )
    # The loops and the repair read values, which is free only on the CPU.
    if options != plain or A.dtype != torch.float32 or not A.is_cpu or not products_are_exact():
        return None
    rows, columns = sorted(A.shape[-2:])
    if options.rank == 0 or columns > _MAX_COLUMNS or A.shape[:-2].numel() < _LEAST_BATCH:
        return None
    plan = make_plan(rows, columns, A.dtype, options, Access.ENTRIES)
    fits = plan.width <= min(_MAX_WIDTH, rows // 2) and plan.width % 2 == 0
    return plan.width if plan.route is Route.POWER and fits else None


@torch.library.custom_op("torch_isvd::gaussian", mutates_args=())
def _gaussian(like: Tensor, rows: int, seed: int) -> Tensor:
    """The numbers that the ordinary pipeline would draw."""
    context = Context.seeded(seed, like.device, adaptive=False)
    return context.gaussian(rows, max(like.shape[1:]), like.dtype, like.device)


@_gaussian.register_fake
def _(like: Tensor, rows: int, seed: int) -> Tensor:
    return like.new_empty(1, rows, torch.sym_max(*like.shape[1:]))


@torch.library.custom_op(
    "torch_isvd::repair",
    mutates_args=("U", "S", "Vh"),
    schema="(Tensor A, Tensor(a!) U, Tensor(b!) S, Tensor(c!) Vh, Tensor sound, "
    f"{PACKED_SCHEMA}) -> ()",
)
def _repair(A: Tensor, U: Tensor, S: Tensor, Vh: Tensor, sound: Tensor, *packed: Any) -> None:
    """Do the matrices that are not `sound` again."""
    if sound.all():
        return
    with full_precision(A.device):
        again = decompose_dense(A[~sound], unpack(packed), None, center=False, measure=False)
    for whole, part in zip((U, S, Vh), again, strict=False):
        whole[~sound] = part
