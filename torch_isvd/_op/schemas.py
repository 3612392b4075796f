"""The schemas of the registered ops, and how our classes map to their flat arguments.

Exported graphs call the ops by these schemas, so they must never change. A field that is added to
one of the classes does not cross them; it needs a new op.
"""

import ast
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._planning.options import Options, Request
from .._solvers.solution import Solution

_EXTRA_INPUTS = "Tensor? init_U, Tensor? init_Vh, Tensor? drawn_seed, Tensor? is_stale"
_OPTIONS = (
    "SymInt rank, SymInt? sketches, SymInt? oversample, SymInt power_iters, SymInt? refine, "
    "float? tol, str sampling, SymInt? max_memory, SymInt seed, str? integrator_name, "
    "float[] integrator_settings"
)
_REQUEST = (
    "bool core, bool product, bool center, bool info, bool raises, bool warns, bool derivative, "
    "bool keeps_tail"
)
_RESULTS = (
    "Tensor U, Tensor S, Tensor Vh, Tensor product, Tensor tail_values, Tensor tail_vectors, "
    "Tensor ceiling, Tensor finite, Tensor converged, Tensor direct, Tensor integration_steps, "
    "Tensor refinement_steps, Tensor residuals"
)
TRUNCATED_SVD = f"truncated_svd(Tensor A, {_EXTRA_INPUTS}, {_OPTIONS}, {_REQUEST}) -> ({_RESULTS})"
TAIL_SOLVE = (
    "tail_solve(Tensor A, Tensor U, Tensor core, Tensor Vh, Tensor b, Tensor c, "
    "Tensor? tail_values, Tensor? tail_vectors, float? tol, SymInt? refine, SymInt? max_memory, "
    "bool center) -> (Tensor x, Tensor y)"
)

*_ARGUMENT_NAMES, _RESULT_NAMES = (
    tuple(re.findall(r"(\w+)(?:,|$)", part))
    for part in (_EXTRA_INPUTS, _OPTIONS, _REQUEST, _RESULTS)
)


class ExtraInputs(NamedTuple):
    """The tensors that go with A. None of them is differentiated."""

    init_U: Tensor | None = None
    init_Vh: Tensor | None = None
    drawn_seed: Tensor | None = None
    """It takes the place of `Options.seed`."""
    is_stale: Tensor | None = None
    """If true, `init` is of no use, and the work is done to the default accuracy without it."""


def flattened(A: Tensor, extra: ExtraInputs, options: Options, request: Request) -> list[Any]:
    """The arguments of `torch_isvd::truncated_svd`."""
    pairs = zip((extra, options, request), _ARGUMENT_NAMES, strict=True)
    return [A, *[getattr(group, name) for group, names in pairs for name in names]]


def grouped(arguments: Sequence[Any]) -> tuple[Tensor, ExtraInputs, Options, Request]:
    """The inverse of `flattened`."""
    rest = iter(arguments[1:])
    extra, options, request = ({name: next(rest) for name in names} for names in _ARGUMENT_NAMES)
    options["integrator_settings"] = tuple(options["integrator_settings"])
    return arguments[0], ExtraInputs(**extra), Options(**options), Request(**request)


class Settings(NamedTuple):
    options: Options
    request: Request
    fields: tuple[str, ...]
    """Those of `Solution` that are asked for."""


def as_text(arguments: Sequence[Any]) -> str | None:
    """The flat arguments after A as one string; `None` if any is a tensor or a symbol."""
    rest = [*arguments[1:]]
    numbers = [y for x in rest if isinstance(x, tuple) for y in x]
    plain = (type(None), bool, int, float, str, tuple)
    return repr(rest) if all(type(x) in plain for x in (*rest, *numbers)) else None


@functools.lru_cache(maxsize=1024)
def from_text(text: str) -> Settings:
    _, _, options, request = grouped([None, *ast.literal_eval(text)])
    return Settings(options, request, tuple(sorted(_asked_for(request))))


def to_results(solution: Solution, request: Request) -> tuple[Tensor, ...]:
    """An op always returns tensors. Empty ones stand for what `request` did not ask for."""
    wanted = _asked_for(request)
    return tuple(
        getattr(solution, name) if name in wanted else solution.U.new_empty(0)
        for name in _RESULT_NAMES
    )


def from_results(results: Sequence[Tensor], request: Request) -> Solution:
    wanted = _asked_for(request)
    return Solution(
        **{name: x for name, x in zip(_RESULT_NAMES, results, strict=True) if name in wanted}
    )


def _asked_for(request: Request) -> set[str]:
    names = {"U", "S", "Vh", *(_RESULT_NAMES[_RESULT_NAMES.index("finite") :] * request.info)}
    flags = request.product, request.derivative, request.keeps_tail
    optional = zip(("product", "tail_values", "tail_vectors"), flags, strict=True)
    return names | {name for name, is_wanted in optional if is_wanted}
