"""The operations that graphs exported by release 0.1.0 call, in terms of today's."""

from typing import Any

import torch
from torch import Tensor

from .._derivative.system import SolveOptions
from .._planning.options import Options, Request
from .._support.registration import LIBRARY
from . import custom_ops, schemas
from .custom_ops import System
from .schemas import ExtraInputs

_PRODUCT, _CENTER, _RAISE, _WARN = 1, 2, 8, 16  # The bits of `flags`.


def _decompose(A: Tensor, U: Any, Vh: Any, seed: Any, flags: int, *options: Any) -> tuple[Any, ...]:
    product, center, raises, warns = (bool(flags & x) for x in (_PRODUCT, _CENTER, _RAISE, _WARN))
    request = Request(product, product, center, True, raises, warns, derivative=True)
    arguments = schemas.flattened(A, ExtraInputs(U, Vh, seed), Options(*options), request)
    found = schemas.from_results(torch.ops.torch_isvd.truncated_svd(*arguments), request)
    first = found.product if product else A.new_empty(*A.shape[:-2], 0)
    steps = found.integration_steps, found.refinement_steps
    return first, *found[:3], found.finite, found.converged, found.direct, *steps, found.residuals


def _solve_tail(*arguments: Any) -> tuple[Tensor, Tensor]:
    A, U, core, Vh, b, c, center, tol, refine = arguments
    return custom_ops.tail_solve(
        System(A, U, core, Vh, b, c, None, None), SolveOptions(tol, refine), center
    )


LIBRARY.define(
    "decompose(Tensor A, Tensor? U, Tensor? Vh, Tensor? drawn_seed, int flags, SymInt rank, "
    "SymInt? sketches, SymInt? oversample, SymInt power_iters, SymInt? refine, float? tol, "
    "str sampling, SymInt? max_memory, SymInt seed, str? integrator, float[] settings) -> "
    "(Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)"
)
LIBRARY.define(
    "solve_tail(Tensor A, Tensor U, Tensor core, Tensor Vh, Tensor b, Tensor c, bool center, "
    "float? tol, SymInt? refine) -> (Tensor, Tensor)"
)
LIBRARY.impl("decompose", _decompose, "CompositeImplicitAutograd")
LIBRARY.impl("solve_tail", _solve_tail, "CompositeImplicitAutograd")
