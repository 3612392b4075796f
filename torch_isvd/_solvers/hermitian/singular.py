"""`isvd` of a large sparse matrix that is exactly Hermitian, by Lanczos on A itself.

Its singular vectors are its eigenvectors of largest magnitude. Lanczos on A finds them with one
pass over a short basis in each step, and with no transposed copy of A. The stopping rule, the check
and the derivative are those of any other matrix.
"""

import torch

from ..._linalg.blocks import eps, row_norms
from ..._linalg.context import Context
from ..._matrices.base import Matrix, Scaled
from ..._matrices.sparse import Sparse
from ..._planning.hermitian import has_long_basis, may_be_narrow, narrow_lanczos
from ..._planning.memory import fitted
from ..._planning.options import Options, Request
from ..._planning.problem import problem_of
from .. import pipeline
from ..accuracy.stopping import Estimate
from ..call import WarmStart, plan_call
from ..sketched.refine import refine
from ..sketched.refiners.base import StartingBlock
from ..sketched.sketch import Average
from ..sketched.solve import from_refiner
from ..solution import Solution
from .lanczos import STRIDE, HermitianLanczos, gaussian_start
from .stopping import TIE_ROUNDING, TIED


def solve(
    A: Matrix, options: Options, request: Request, init: WarmStart | None, context: Context
) -> Solution:
    """`pipeline.solve`, with this route first where it applies and is cheaper."""
    problem = problem_of(A)
    pays = init is None and has_long_basis(problem) and may_be_narrow(problem, options)
    if not (pays and isinstance(A, Sparse) and A.drop_adjoint_if_hermitian()):
        return pipeline.solve(A, options, request, init, context)
    call, solution = plan_call(A, options, request, context), None
    attempts = call.attempts()
    attempt = fitted(
        narrow_lanczos(problem, options.rank), problem, options.rank, 1, call.plan.limit
    )
    if attempt is not None:
        block = gaussian_start(A, attempt.width, context)
        steps = torch.zeros(A.batch, dtype=torch.int64, device=A.device)
        start = StartingBlock(block, attempt.width, None)
        lanczos = _SingularLanczos(Scaled(A), start, call.goal(A), context, attempt, "magnitude")
        limits = pipeline.step_limits(call, [])
        limits = limits._replace(steps=2 * limits.steps, stride=STRIDE)  # Those count steps with G.
        assessment = refine(lanczos, attempt, limits)
        solution = from_refiner(lanczos, assessment, Average(block, steps, steps), call)
        del lanczos  # Its basis is most of the memory.
        # Another narrow block would fail on the same ties.
        attempts = [x for x in attempts if x.width > options.rank] or attempts
    return pipeline.make_attempts(A, call, attempts, None, solution)


class _SingularLanczos(HermitianLanczos):
    def estimate(self, count: int) -> Estimate:
        """The Ritz pairs of A as those of `G = A²`, for which two steps make one degree.

        If `A u = θ u + r`, then `G u - θ² u = θ r + A r`. As r is orthogonal to the basis, A
        stretches it by about as much as the last value in sight, or as it did the newest block.
        """
        values, residuals, norm = self.pairs()
        sizes, unit = values.abs(), eps(values)
        stretch = torch.maximum(sizes[:, -1:], row_norms(self._remainder).amax(1, keepdim=True))
        noise = (sizes + unit * norm) * (unit * norm)
        energy = row_norms(self.core.flatten(1))[:, None].square()
        numbers = sizes.square(), residuals * (sizes + stretch), noise, energy
        return Estimate(
            *numbers,
            self.width,
            self.A.rows,
            degrees=self.degrees() / 2,
            is_exact=self.is_exact,
            tie_shares=(TIED, TIE_ROUNDING * unit),
        )
