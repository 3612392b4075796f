"""Ways to send a call down a route, or to a backend, that the planner might not choose."""

import contextlib
from unittest import mock

import torch

from torch_isvd._kernels import cuts, launching
from torch_isvd._kernels.programs import Program
from torch_isvd._planning import plan
from torch_isvd._planning.attempt import Start
from torch_isvd._planning.problem import Access, Problem
from torch_isvd._solvers import prepared
from torch_isvd._support import devices

BACKENDS = [backend.value for backend in devices.Backend]


def backend(name):
    """As if `TORCH_ISVD_BACKEND` had been `name`."""
    return mock.patch.object(devices, "CHOICE", devices.Backend(name))


def threads(count):
    """Work is cut for this many threads however small it is, unless a program is being recorded."""

    def threads_for(work):
        return 1 if cuts.THIS_THREAD.keeps_whole else count

    return mock.patch.object(cuts, "threads_for", threads_for)


def _wide(candidates):
    wide = candidates.wide_lanczos()
    return [wide, wide._replace(start=Start.RENEWED)]


def _narrow(width, *, is_low_precision=False):
    def attempts(candidates):
        has_room = candidates.options.rank + 3 * width <= candidates.problem.rows
        has_room &= not (
            is_low_precision and (candidates.is_precise or not candidates.problem.can_split)
        )
        return [
            candidates.narrow_lanczos(width, is_low_precision=is_low_precision)
        ] * has_room + _wide(candidates)

    return attempts


def _can_halve(problem, width, limit):
    return problem.dtype == torch.float32 and problem.access is Access.ENTRIES


ROUTES = {
    "direct": lambda candidates: candidates.direct(),
    "wide": _wide,
    "narrow": _narrow(8),
    "narrow 16": _narrow(16),
    "split": _narrow(32, is_low_precision=True),
    "float16": _wide,
    "subspace": lambda candidates: [candidates.subspace(6), *candidates.direct()],
}


@contextlib.contextmanager
def route(name):
    """Adaptive work takes this route of `ROUTES` first. With `None`, the planner chooses."""
    if name is None:
        yield
        return
    with (
        mock.patch.object(plan, "_cold", ROUTES[name]),
        mock.patch.object(plan, "_cached_plan", plan._cached_plan.__wrapped__),
        mock.patch.object(
            Problem, "halving_pays", _can_halve if name == "float16" else Problem.halving_pays
        ),
        mock.patch.object(prepared, "_prepare", prepared._prepare.__wrapped__),
    ):
        yield


def programs_step_by_step():
    """Programs call their kernels one at a time, so that a test can see or change each call."""

    def call(program, *inputs):
        start, outcomes = launching.start, []
        with mock.patch.object(launching, "start", lambda *job: outcomes.append(start(*job))):
            results = program.steps(*(x.detach() for x in inputs))
        shaped = [x.view(shape) for x, (shape, _) in zip(results, program.results, strict=True)]
        return shaped, all(outcomes)

    return mock.patch.object(Program, "__call__", call)
