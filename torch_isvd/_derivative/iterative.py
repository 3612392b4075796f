"""Iterative solvers of the derivative's system, and how long they are run."""

import math

import torch
from torch import Tensor

from .._linalg.blocks import eps, row_norms
from .._linalg.products import project_out
from .._linalg.shifted import raised
from .._linalg.tolerances import LEAST_GAP, tie_level
from .._matrices.triplets import residual_norms
from .chebyshev import chebyshev_steps, solve_by_chebyshev
from .conjugate_gradients import ConjugateGradients
from .discarded import Discarded
from .system import DAMPING, ScaledSystem, Solved, SolveOptions

ERROR = 4e-3  # Of each solution. With the forward's share, the gradient stays within 1 %.
MAX_STEPS = 3000  # Twice what the least gap that counts as one takes, at float64's accuracy.
_GAP_STEPS = 64  # Processes agree on a gap's logarithm in whole numbers of 1/64.


def fixed_steps(refine: int) -> int:
    """The steps that reach about the accuracy of `refine` forward steps, on slow spectra."""
    return 2 * refine + 8


class Iteration:
    """The system, with what the forward knows of the gap below each value."""

    def __init__(self, system: ScaledSystem, options: SolveOptions) -> None:
        self._system, self._options, values = system, options, system.values
        self._accuracy = min(max(options.tol or ERROR, 4 * eps(values)), ERROR)
        self._steps: int | None = None
        if system.tail.values is None or (options.refine and options.is_fixed):
            self._values, self._gaps = values, torch.full_like(values, 2 * LEAST_GAP)
        else:  # The gap is `1 - ‖D‖² / σ²`, once σ is raised clear of a tie across the cut.
            following = system.tail.values[:, :1].nan_to_num(0)
            self._values = raised(values, following + tie_level(values), 1 + DAMPING)
            self._gaps = (1 - (following / self._values).square_()).nan_to_num_(1)

    @property
    def chebyshev_steps(self) -> int:
        """For the least gap. The first use waits for the device."""
        if self._steps is None:
            logarithm = math.ceil(-_GAP_STEPS * math.log(max(float(self._gaps.min()), 1e-30)))
            gap = math.exp(-self._system.A.agree(logarithm) / _GAP_STEPS)
            self._steps = min(chebyshev_steps(max(gap, 1e-12), self._accuracy), MAX_STEPS)
        return self._steps

    def by_chebyshev(self, D: Discarded) -> Solved:
        """It fails only if the forward underestimated the first discarded value."""
        b, values = project_out(self._system.b, D.Uh), self._values[..., None]
        right_side = torch.addcdiv(b, D.right(self._system.c), values).div_(values)
        steps = self.chebyshev_steps
        x, residual = solve_by_chebyshev(D, right_side, self._values, self._gaps, steps)
        passed = row_norms(residual) <= 2 * self._accuracy * row_norms(right_side)
        return self._completed(D, x, b, self._values, passed.all(1))

    def by_conjugate_gradients(self, D: Discarded) -> Solved:
        system, options = self._system, self._options
        b, triplets = project_out(system.b, D.Uh), system.triplets
        uncertainty = tie_level(triplets.S)
        if options.refine is not None:  # The forward may be rough.
            exact = triplets._replace(S=triplets.S * system.unit[:, 0])
            uncertainty += residual_norms(system.A, exact)
        solver = ConjugateGradients(
            D, b, D.right(system.c), self._values, uncertainty / system.values
        )
        if options.refine and options.is_fixed:
            solver.take_steps(fixed_steps(options.refine))
            return self._completed(D, solver.solution, b, solver.values, True)
        converged = solver.converge(ERROR * self._gaps, options.tol, MAX_STEPS)
        return self._completed(D, solver.solution, b, solver.values, converged)

    def _completed(
        self, D: Discarded, x: Tensor, b: Tensor, values: Tensor, converged: Tensor | bool
    ) -> Solved:
        """From the solution `x` for `b`, the part of the system's b outside the span of U."""
        y = D.left(x).add_(self._system.c).div_(values[..., None])
        return Solved(torch.addcdiv(x, self._system.b - b, values[..., None]), y, values, converged)
