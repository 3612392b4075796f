"""What the entry points return, and what they raise or warn about."""

import dataclasses
import functools
import inspect
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._stages.options import Options
from .._stages.pipeline import Outcome


class ConvergenceWarning(RuntimeWarning):
    """The accuracy that was asked for was not reached."""


class SVDResult(NamedTuple):
    """`U (*, m, rank)`, descending `S (*, rank)` and `Vh (*, rank, n)`."""

    U: Tensor
    S: Tensor
    Vh: Tensor


@dataclasses.dataclass(frozen=True)
class Info:
    """How each matrix of the batch fared. Every field has the batch's shape, unless noted.

    Attributes:
        finite: false if the matrix held NaN or inf, in which case its factors are NaN.
        converged: whether `tol` was met or, without one, an estimated 1 % in the values.
        direct: whether the matrix was factored directly, with no sketch.
        integration_steps: the integrator's steps.
        refinement_steps: the products with `A Aᴴ` after integration.
        residuals: `(*, rank)`; `max(‖A v - σ u‖, ‖Aᴴ u - σ v‖) / σ₁` for each triplet.
    """

    finite: Tensor
    converged: Tensor
    direct: Tensor
    integration_steps: Tensor
    refinement_steps: Tensor
    residuals: Tensor


class SVDResultEx(NamedTuple):
    """`SVDResult` with an `Info`."""

    U: Tensor
    S: Tensor
    Vh: Tensor
    info: Info


def _also_from_one_iterable(result: Any) -> None:
    """Let `result(fields)` work, as it does for a tuple. Optimisers rebuild their state so."""
    from_fields = result.__new__

    @functools.wraps(from_fields)
    def new(cls: Any, *fields: Any, **named: Any) -> Any:
        return from_fields(cls, *(fields[0] if len(fields) == 1 and not named else fields), **named)

    result.__new__ = staticmethod(new)


_also_from_one_iterable(SVDResult)
_also_from_one_iterable(SVDResultEx)
torch.export.register_dataclass(Info, serialized_type_name="torch_isvd.Info")
for _result in (SVDResult, SVDResultEx):  # Or `torch.export.save` refuses a model that returns one.
    torch.utils._pytree._register_namedtuple(
        _result, serialized_type_name=f"torch_isvd.{_result.__name__}"
    )


def require_finite(finite: Tensor) -> None:
    """Raise `ValueError` naming the first matrix that is not finite."""
    if finite.all():
        return
    bad = (~finite).nonzero().tolist()
    name = "A" if finite.ndim == 0 else f"A[{', '.join(map(str, bad[0]))}]"
    others = f" (and {len(bad) - 1} more of the batch)" if len(bad) > 1 else ""
    raise ValueError(
        f"the matrix {name}{others} is non-finite: it contains NaN or inf, or its norm overflows "
        "its dtype; isvd_ex gives NaN for such a matrix instead of raising"
    )


def warn_unconverged(outcome: Outcome, options: Options) -> None:
    """Warn if the library was to reach some accuracy and did not."""
    if options.tol is None and options.refine is not None:
        return
    missed = outcome.finite & ~outcome.converged
    if not missed.any():
        return
    steps = int(outcome.refinement_steps[missed].max())
    text = f"{int(missed.sum())} of {missed.numel()} matrices did not reach "
    if options.tol is None:
        text += f"an estimated error of 1 % in {steps} refinement steps; raise oversample"
    else:
        worst, dtype = float(outcome.residuals[missed].max()), outcome.S.dtype
        text += (
            f"tol={options.tol:g}: the worst residual is {worst:.2e} after {steps} refinement "
            f"steps; raise tol, refine or oversample ({dtype} stops near "
            f"{10 * torch.finfo(dtype).eps:.0e})"
        )
    warnings.warn(text, ConvergenceWarning, stacklevel=_caller_level())


def _caller_level() -> int:
    """The `stacklevel` of the first frame outside this package and PyTorch."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torch_isvd"):
        frame, level = frame.f_back, level + 1
    return level
