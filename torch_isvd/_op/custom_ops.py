"""The registered ops, which hide the adaptive loops and the generator from compilers.

They take any batch shape and return fresh tensors; views would crash forward mode. Tensors that
nothing is tracing skip the dispatcher, which would cost more than a small matrix's arithmetic.
"""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivative.system import SolveOptions, Tail
from .._derivative.tail import solve_tail_dense
from .._linalg.blocks import flat
from .._matrices.triplets import Triplets
from .._planning.options import Options, Request
from .._solvers import batches
from .._solvers.prepared import is_worth_widening, prepared_for, solve_failed
from .._solvers.programs import run_program
from .._solvers.rank_search import solve as rank_search
from .._solvers.solution import Solution, blank_solution
from .._support.precision import full_precision
from .._support.registration import register
from .._support.torch_private import beneath_autograd, conjugation_on, is_plain, never_compiled
from . import schemas
from .reporting import report
from .schemas import ExtraInputs

_NO_EXTRA = ExtraInputs()
_NOTHING = contextlib.nullcontext()


class System(NamedTuple):
    """The system of `_derivative/system.py`, with `(*, ·, k)` columns and a diagonal core."""

    A: Tensor
    U: Tensor
    core: Tensor
    Vh: Tensor
    b: Tensor
    c: Tensor
    tail_values: Tensor | None
    tail_vectors: Tensor | None


def truncated_svd(A: Tensor, extra: ExtraInputs, options: Options, request: Request) -> Solution:
    """A `Request.rule` makes the shapes depend on the values, so no op can hold that call."""
    if request.rule is not None or is_plain(A, *extra):
        return _truncated_svd(A, extra, options, request)
    arguments = schemas.flattened(A, extra, options, request)
    if is_just_compiling() and (text := schemas.as_text(arguments)) is not None:
        fields = torch.ops.torch_isvd.compiled_svd(A, text)
        return Solution(**dict(zip(schemas.from_text(text).fields, fields, strict=True)))
    results = torch.ops.torch_isvd.truncated_svd(*arguments)
    return schemas.from_results(results, request)


def tail_solve(system: System, options: SolveOptions, center: bool) -> tuple[Tensor, Tensor]:
    if is_plain(*system):
        return _tail_solve(system, options, center)
    settings = options.tol, options.refine, options.max_memory, center
    return torch.ops.torch_isvd.tail_solve(*system, *settings)


def is_just_compiling() -> bool:
    """Whether a graph is being built that will not be saved, and so may call any op."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def _solve(A: Tensor, extra: ExtraInputs, options: Options, request: Request) -> Solution:
    if extra.drawn_seed is not None:
        options = options._replace(seed=int(extra.drawn_seed))
    if extra.is_stale is not None and extra.is_stale.any():
        options, extra = options._replace(refine=None), ExtraInputs()
    if is_worth_widening(A, options):
        solution = _solve(A.detach().float(), extra, options, request)
        product = solution.product
        return solution if product is None else solution._replace(product=product.to(A.dtype))
    prepared = prepared_for(A, options, request) if extra.init_U is None else None
    if prepared is not None:
        solution = run_program(prepared.program, A, request)
        if solution.converged is None:
            return solution
    solve = (batches if request.rule is None else rank_search).solve_dense
    with beneath_autograd(), full_precision(A.device):
        if prepared is None:
            solution = solve(A.detach(), options, request, batches.warm_start(*extra[:2]))
        else:
            solution = solve_failed(A.detach(), solution, prepared.route, options, request)
        report(solution, options, request)  # In here, because fake tensors never get this far.
    return solution


_truncated_svd = never_compiled(_solve)


@never_compiled
def _tail_solve(system: System, options: SolveOptions, center: bool) -> tuple[Tensor, Tensor]:
    with beneath_autograd(), full_precision(system.A.device):
        A, U, core, Vh, b, c = (flat(tensor.detach()) for tensor in system[:6])
        triplets = Triplets(U.mH, core.diagonal(dim1=1, dim2=2).real, Vh)
        values, vectors = system.tail_values, system.tail_vectors
        tail = Tail(
            None if values is None else flat(values, 1), None if vectors is None else flat(vectors)
        )
        x, y = solve_tail_dense(A, triplets, tail, b.mH, c.mH, options, center)
        return x.mH.view(system.b.shape).resolve_conj(), y.mH.view(system.c.shape).resolve_conj()


def _truncated_svd_kernel(*arguments: Any) -> tuple[Tensor, ...]:
    A, extra, options, request = schemas.grouped(arguments)
    with conjugation_on():
        return schemas.to_results(_truncated_svd(A, extra, options, request), request)


def _truncated_svd_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    A, _, options, request = schemas.grouped(arguments)
    return schemas.to_results(blank_solution(A.shape, options.rank, request, A), request)


def _compiled_svd_kernel(A: Tensor, text: str) -> list[Tensor]:
    options, request, fields = schemas.from_text(text)
    with conjugation_on() if A.is_complex() else _NOTHING:
        solution = _solve(A, _NO_EXTRA, options, request)  # A compiled graph is not traced again.
    return [getattr(solution, name) for name in fields]


def _compiled_svd_shapes(A: Tensor, text: str) -> list[Tensor]:
    options, request, fields = schemas.from_text(text)
    solution = blank_solution(A.shape, options.rank, request, A)
    return [getattr(solution, name) for name in fields]


def _tail_solve_kernel(*arguments: Any) -> tuple[Tensor, Tensor]:
    *tensors, tol, refine, max_memory, center = arguments
    with conjugation_on():
        x, y = _tail_solve(System(*tensors), SolveOptions(tol, refine, max_memory), center)
    return x.contiguous(), y.contiguous()


def _tail_solve_shapes(*arguments: Any) -> tuple[Tensor, Tensor]:
    system = System(*arguments[:-4])
    return system.b.new_empty(system.b.shape), system.c.new_empty(system.c.shape)


register(schemas.TRUNCATED_SVD, _truncated_svd_kernel, _truncated_svd_shapes)
# The same with less to convert in each call, for compiled graphs whose options are constants.
register(
    "compiled_svd(Tensor A, str settings) -> Tensor[]", _compiled_svd_kernel, _compiled_svd_shapes
)
register(schemas.TAIL_SOLVE, _tail_solve_kernel, _tail_solve_shapes)
