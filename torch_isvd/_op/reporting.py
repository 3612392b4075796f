"""What the entry points raise or warn about, once the values are known."""

import torch
from torch import Tensor

from .._planning.options import Options, Request
from .._solvers.solution import Solution
from .._support.convergence import warn


def report(solution: Solution, options: Options, request: Request) -> None:
    """Raise or warn as `request` asks. `solution` has the caller's batch shape."""
    if solution.finite is None or solution.converged is None:  # Every matrix converged.
        return
    if request.raises:
        require_finite(solution.finite)
    if request.warns and (options.tol is not None or options.refine is None):
        _warn_unconverged(solution, solution.finite & ~solution.converged, options)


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


def _warn_unconverged(solution: Solution, missed: Tensor, options: Options) -> None:
    if not missed.any():
        return
    counts = solution.refinement_steps
    steps = f"{0 if counts is None else int(counts[missed].max())} refinement steps"
    text = f"{int(missed.sum())} of {missed.numel()} matrices did not reach "
    worst = 0.0 if solution.residuals is None else float(solution.residuals[missed].max())
    if options.tol is not None and worst > options.tol:
        dtype = solution.U.dtype.to_real()
        text += (
            f"tol={options.tol:g}: the worst residual is {worst:.2e} after {steps}; raise tol, "
            f"refine or oversample ({dtype} stops near {10 * torch.finfo(dtype).eps:.0e})"
        )
    else:
        limits = [name for name in ("refine", "max_memory") if getattr(options, name) is not None]
        text += (
            f"an estimated error of 1 % in {steps}; raise {' or '.join([*limits, 'oversample'])}"
        )
    warn(text)
