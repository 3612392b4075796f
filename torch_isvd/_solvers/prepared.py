"""A usual call on small dense matrices, planned once and then only run.

Shapes, dtype and options decide the route. Where that is a direct one that has a program, a later
call with the same arguments runs just the program. Only the matrices that fail its check enter the
pipeline, at the attempt that follows.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import library
from .._kernels.programs import Layout, Program
from .._linalg.blocks import flat
from .._planning.attempt import Route
from .._planning.memory import device_memory
from .._planning.options import Options, Request
from .._planning.plan import make_plan
from .._planning.problem import dense_problem
from . import pipeline
from .batches import chunks, solve_chunk
from .programs import direct_program
from .solution import Solution, joined

_WIDENED_ENTRIES = 2**20  # A float32 copy of so many takes less time than the pipeline's Python.


class Prepared(NamedTuple):
    route: Route
    program: Program


def is_worth_widening(A: Tensor, options: Options) -> bool:
    """Whether to convert half-precision input at once, so that a program can take it."""
    is_small = A.itemsize == 2 and A.numel() <= _WIDENED_ENTRIES
    return is_small and A.is_cpu and options.max_memory is None


def prepared_for(A: Tensor, options: Options, request: Request) -> Prepared | None:
    """For a tensor with real data, and a call with no warm start."""
    machine = library.machine_for(A)
    if machine is None or request.rule is not None:
        return None
    return _prepare(A.shape, A.stride(), A.dtype, options, request, machine)


@functools.lru_cache(maxsize=256)
def _prepare(
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    dtype: torch.dtype,
    options: Options,
    request: Request,
    machine: library.Machine,
) -> Prepared | None:
    layout = Layout(shape, strides, dtype)
    example = layout.example()
    is_usual = options.is_automatic and options.tol is None and options.max_memory is None
    if not is_usual or request.info or request.center or not example.numel() * options.rank:
        return None
    if not (example.is_contiguous() or example.mT.is_contiguous()):
        return None
    cpu = torch.device("cpu")
    try:
        problem, vectors = dense_problem(example, cpu), request.needs_vectors
        plan = make_plan(problem, options, device_memory(cpu), vectors=vectors)
    except MemoryError:  # The batch must go in chunks.
        return None
    route = plan.attempts[0].route
    if plan.wants_probe:
        return None
    program = direct_program(layout, route, options.rank, request, machine, True)
    return None if program is None else Prepared(route, program)


def solve_failed(
    A: Tensor, solution: Solution, route: Route, options: Options, request: Request
) -> Solution:
    """`solution`, from a program of this `route`, with the matrices that failed done again."""
    assert solution.converged is not None
    dims, index = A.ndim - 2, (~solution.converged.flatten()).nonzero()[:, 0]
    solution = solution.map(lambda field: flat(field, field.ndim - dims))
    failed = flat(A) if len(index) == len(solution.S) else flat(A)[index]
    solve = functools.partial(pipeline.solve, tried=route)
    parts = chunks(failed, options, request)
    later = joined([solve_chunk(solve, failed, part, options, request, None) for part in parts])
    return solution.merged(index, later).unflattened(A.shape[:-2])
