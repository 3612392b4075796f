"""The registered ops behind `ieigh`, which hide its adaptive loops from compilers.

Exported graphs call them by these schemas, so those must never change.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._derivative.eigen_solve import solve_outside_dense
from .._derivative.system import SolveOptions
from .._linalg.blocks import flat
from .._linalg.extremes import Which
from .._planning.options import Options, Request
from .._solvers.hermitian.pipeline import solve_dense
from .._support.precision import full_precision, working_dtype
from .._support.registration import register
from .._support.torch_private import beneath_autograd, conjugation_on, is_plain, never_compiled
from .arguments import with_drawn_seed
from .reporting import report, require_finite

_TRUNCATED_EIGH = (
    "truncated_eigh(Tensor A, Tensor? init, Tensor? drawn_seed, str which, bool core, bool raises, "
    "bool warns, bool derivative, SymInt rank, SymInt? sketches, SymInt? oversample, "
    "SymInt power_iters, SymInt? refine, float? tol, str sampling, SymInt? max_memory, "
    "SymInt seed, str? integrator_name, float[] integrator_settings) "
    "-> (Tensor values, Tensor vectors, Tensor bounds)"
)
_EIGH_TAIL_SOLVE = (
    "eigh_tail_solve(Tensor A, Tensor core, Tensor V, Tensor bounds, Tensor b, str which, "
    "float? tol, SymInt? refine, SymInt? max_memory) -> Tensor"
)
_OPTION_NAMES = (
    *("rank", "sketches", "oversample", "power_iters", "refine", "tol", "sampling"),
    *("max_memory", "seed", "integrator_name", "integrator_settings"),
)


class Settings(NamedTuple):
    """The arguments of `truncated_eigh` that are not tensors."""

    which: Which
    request: Request
    options: Options

    def flattened(self) -> tuple[Any, ...]:
        request = self.request
        flags = request.core, request.raises, request.warns, request.derivative
        return self.which, *flags, *[getattr(self.options, name) for name in _OPTION_NAMES]

    @property
    def solve_options(self) -> SolveOptions:
        return SolveOptions(self.options.tol, self.options.refine, self.options.max_memory)


def grouped(*arguments: Any) -> Settings:
    """The inverse of `Settings.flattened`."""
    which, core, raises, warns, derivative, *rest = arguments
    options = dict(zip(_OPTION_NAMES, rest, strict=True))
    options["integrator_settings"] = tuple(options["integrator_settings"])
    request = Request(core=core, raises=raises, warns=warns, derivative=derivative)
    return Settings(which, request, Options(**options))


def truncated_eigh(
    A: Tensor, init: Tensor | None, drawn_seed: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The values (as a diagonal matrix, with `Request.core`), the vectors, and `(*, 2)` bounds.

    The bounds are for the derivative: ‖A‖ from below, and the first discarded score from above.
    """
    if is_plain(A, init, drawn_seed):
        return _truncated_eigh(A, init, drawn_seed, settings)
    return _EIGH_OP(A, init, drawn_seed, *settings.flattened())


def tail_solve(*tensors: Tensor, settings: Settings) -> Tensor:
    """The solve of `EigenPoint`, from A, the core, V, the bounds and the right-hand sides."""
    solve = _tail_solve if is_plain(*tensors) else _SOLVE_OP
    options = settings.options
    return solve(*tensors, settings.which, options.tol, options.refine, options.max_memory)


def starting_block(init: Tensor | None) -> Tensor | None:
    """The flat block of earlier vectors. What was NaN there is made zero, and so drawn afresh."""
    if init is None or init.shape[-1] == 0:
        return None
    return flat(init.mH).resolve_conj().nan_to_num(0, 0, 0)


def blank_pairs(
    shape: torch.Size, settings: Settings, like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Zeros in the shapes of the results. At rank 0, or for an empty batch, they are the result."""
    batch, rank = shape[:-2], settings.options.rank
    V = like.new_zeros((*shape[:-1], rank), dtype=working_dtype(like.dtype))
    bounds = V.real.new_zeros((*batch, 2))
    is_core = settings.request.core
    return (
        V.new_zeros((*batch, rank, rank)) if is_core else bounds.new_zeros((*batch, rank)),
        V,
        bounds,
    )


@never_compiled
def _truncated_eigh(
    A: Tensor, init: Tensor | None, drawn_seed: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    which, request, options = settings
    with beneath_autograd(), full_precision(A.device):
        A, options = A.detach(), with_drawn_seed(options, drawn_seed)
        if A.numel() == 0 or options.rank == 0:
            if request.raises:
                require_finite(A.isfinite().flatten(-2).all(-1))
            return blank_pairs(A.shape, settings, A)
        solution = solve_dense(A, which, options, request, starting_block(init))
        report(solution, options, request)
        V, values, bounds = solution.U, solution.S, solution.tail_values
        assert bounds is not None
        return torch.diag_embed(values).to(V.dtype) if request.core else values, V, bounds


@never_compiled
def _tail_solve(*arguments: Any) -> Tensor:
    A, core, V, bounds, b, which, *options = arguments
    with conjugation_on(), beneath_autograd(), full_precision(A.device):
        matrices, core, V, sides = (flat(x.detach()) for x in (A, core, V, b))
        known = core.diagonal(dim1=1, dim2=2).real, V.mH.resolve_conj(), flat(bounds.detach(), 1)
        x = solve_outside_dense(matrices, known, sides.mH, which, SolveOptions(*options))
        return b.new_empty(b.shape).copy_(x.mH.reshape(b.shape))


def _eigh_kernel(A: Tensor, init: Any, drawn_seed: Any, *rest: Any) -> tuple[Tensor, ...]:
    with conjugation_on():
        return _truncated_eigh(A, init, drawn_seed, grouped(*rest))


def _eigh_shapes(A: Tensor, init: Any, drawn_seed: Any, *rest: Any) -> tuple[Tensor, ...]:
    return blank_pairs(A.shape, grouped(*rest), A)


def _solve_shape(A: Tensor, core: Tensor, V: Tensor, bounds: Tensor, b: Tensor, *_: Any) -> Tensor:
    return b.new_empty(b.shape)


_EIGH_OP = register(_TRUNCATED_EIGH, _eigh_kernel, _eigh_shapes)
_SOLVE_OP = register(_EIGH_TAIL_SOLVE, _tail_solve, _solve_shape)
