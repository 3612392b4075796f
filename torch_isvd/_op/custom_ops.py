"""The two registered operations, which hide the adaptive loops and the generator from compilers.

Both take any batch shape and return fresh tensors; views would crash forward mode. Tensors that
nothing is tracing skip the dispatcher, which would cost more than a small matrix's arithmetic.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivative.tail import Effort, Tail, solve_tail_dense
from .._planning.options import Options, Request
from .._planning.rank_rule import RankRule
from .._solvers.batches import decompose_dense, flat, warm_start
from .._solvers.extract import Triplets
from .._solvers.outcome import Outcome, blank_outcome
from .._support.precision import full_precision
from .._support.registration import register
from .._support.torch_private import beneath_autograd, conjugation_on, is_plain, never_compiled
from .checks import report


class Given(NamedTuple):
    """The tensors that go with A. None of them is differentiated."""

    init_U: Tensor | None = None
    init_Vh: Tensor | None = None
    drawn_seed: Tensor | None = None
    """It takes the place of `Options.seed`."""
    is_stale: Tensor | None = None
    """If true, `init` is of no use, and the work is done to the default accuracy without it."""


class System(NamedTuple):
    """The system of `_derivative/tail.py`, with `(*, ·, k)` columns and a diagonal core."""

    A: Tensor
    U: Tensor
    core: Tensor
    Vh: Tensor
    b: Tensor
    c: Tensor
    tail_values: Tensor | None
    tail_vectors: Tensor | None


def decompose(
    A: Tensor, given: Given, options: Options, request: Request, rule: RankRule | None = None
) -> Outcome:
    """A `rule` makes the shapes depend on the values, so no op can hold that call."""
    if rule is not None or is_plain(A, *given):
        return _decompose(A, given, options, request, rule)
    fields = torch.ops.torch_isvd.truncated_svd(A, *given, *options, *request)
    return asked_for(fields, request)


def solve(system: System, effort: Effort, center: bool) -> tuple[Tensor, Tensor]:
    if is_plain(*system):
        return _solve(system, effort, center)
    return torch.ops.torch_isvd.tail_solve(*system, *effort, center)


@never_compiled
def _decompose(
    A: Tensor, given: Given, options: Options, request: Request, rule: RankRule | None = None
) -> Outcome:
    if given.drawn_seed is not None:
        options = options._replace(seed=int(given.drawn_seed))
    if given.is_stale is not None and given.is_stale.any():
        options, given = options._replace(refine=None), Given()
    with beneath_autograd(), full_precision(A.device):
        outcome = decompose_dense(
            A.detach(), options, request, warm_start(given.init_U, given.init_Vh), rule
        )
        report(outcome, options, request)  # In here, because fake tensors never get this far.
    return outcome


@never_compiled
def _solve(system: System, effort: Effort, center: bool) -> tuple[Tensor, Tensor]:
    with beneath_autograd(), full_precision(system.A.device):
        A, U, core, Vh, b, c = (flat(tensor.detach()) for tensor in system[:6])
        triplets = Triplets(U.mH, core.diagonal(dim1=1, dim2=2).real, Vh)
        values, vectors = system.tail_values, system.tail_vectors
        tail = Tail(
            None if values is None else flat(values, 1), None if vectors is None else flat(vectors)
        )
        x, y = solve_tail_dense(A, triplets, tail, b.mH, c.mH, effort, center)
        return x.mH.view(system.b.shape).resolve_conj(), y.mH.view(system.c.shape).resolve_conj()


# An op takes one flat list of arguments and always returns tensors. The rest of this file converts.

_OPTIONS = (
    "SymInt rank, SymInt? sketches, SymInt? oversample, SymInt power_iters, SymInt? refine, "
    "float? tol, str sampling, SymInt? max_memory, SymInt seed, str? integrator_name, "
    "float[] integrator_settings"
)


def named_arguments(arguments: tuple[Any, ...]) -> tuple[Tensor, Given, Options, Request]:
    """The arguments of `torch_isvd::truncated_svd`, grouped again."""
    rest = iter(arguments[1:])
    given, options, request = (
        kind(*[next(rest) for _ in kind._fields]) for kind in (Given, Options, Request)
    )
    return arguments[0], given, options, request  # type: ignore[return-value]


def asked_for(fields: tuple[Tensor, ...], request: Request) -> Outcome:
    """The op's results, less the empty ones that stand for what `request` did not ask for."""
    pairs = zip(fields, _is_asked_for(request), strict=True)
    return Outcome(*(field if is_asked else None for field, is_asked in pairs))  # type: ignore[arg-type]


def _is_asked_for(request: Request) -> list[bool]:
    flags = dict.fromkeys(("U", "S", "Vh"), True) | {
        "product": request.product,
        "tail_values": request.derivative,
        "tail_vectors": request.keeps_tail,
        "ceiling": False,
    }
    return [flags.get(name, request.info) for name in Outcome._fields]


def _as_results(outcome: Outcome, request: Request) -> tuple[Any, ...]:
    pairs = zip(outcome, _is_asked_for(request), strict=True)
    return tuple(field if is_asked else outcome.U.new_empty(0) for field, is_asked in pairs)


def _truncated_svd(*arguments: Any) -> tuple[Tensor, ...]:
    A, given, options, request = named_arguments(arguments)
    with conjugation_on():
        return _as_results(_decompose(A, given, options, request), request)


def _truncated_svd_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    A, _, options, request = named_arguments(arguments)
    return _as_results(blank_outcome(A.shape, options.rank, request, A), request)


def _tail_solve(*arguments: Any) -> tuple[Tensor, Tensor]:
    count = len(System._fields)
    with conjugation_on():
        x, y = _solve(System(*arguments[:count]), Effort(*arguments[count:-1]), arguments[-1])
    return x.contiguous(), y.contiguous()


def _tail_solve_shapes(*arguments: Any) -> tuple[Tensor, Tensor]:
    system = System(*arguments[: len(System._fields)])
    return system.b.new_empty(system.b.shape), system.c.new_empty(system.c.shape)


def _each(kind: str, names: tuple[str, ...]) -> str:
    return ", ".join(f"{kind} {name}" for name in names)


register(
    f"truncated_svd(Tensor A, {_each('Tensor?', Given._fields)}, {_OPTIONS}, "
    f"{_each('bool', Request._fields)}) -> ({_each('Tensor', Outcome._fields)})",
    _truncated_svd,
    _truncated_svd_shapes,
)
register(
    f"tail_solve({_each('Tensor', System._fields[:-2])}, {_each('Tensor?', System._fields[-2:])}, "
    "float? tol, SymInt? refine, SymInt? max_memory, bool center) -> (Tensor x, Tensor y)",
    _tail_solve,
    _tail_solve_shapes,
)
