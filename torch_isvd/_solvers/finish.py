"""The last steps of every solver: the right vectors, the sign convention, and the check."""

from torch import Tensor

from .._linalg.context import Context
from .._linalg.orthonormal import normalize
from .._linalg.phases import fix_phases, fix_phases_in_place
from .._matrices.base import Matrix
from .._matrices.triplets import Triplets
from .accuracy.check import Evidence, check
from .call import PlannedCall
from .solution import Solution


def from_image(Uh: Tensor, image: Tensor, context: Context) -> Triplets:
    """From Ritz vectors and `image = Uᴴ A`, whose rows are orthogonal but for rounding."""
    Vh, lengths = normalize(image, context)
    return Triplets(Uh, lengths.cummin(1).values, Vh)


def finish(
    A: Matrix,
    triplets: Triplets,
    call: PlannedCall,
    evidence: Evidence,
    *,
    uses_kernels: bool = True,
) -> Solution:
    """The solution for the caller's matrix, from `triplets` of the wide A. They may be overwritten.

    Fixed work promises nothing, so it is checked only if the caller asks whether it converged.
    """
    Uh, S, Vh = triplets.adjoint() if call.is_transposed else triplets
    U, Vh = (fix_phases_in_place if uses_kernels else fix_phases)(Uh, Vh)
    solution = Solution(U, S.contiguous(), Vh)
    if call.options.is_fixed and not call.request.info and call.options.tol is None:
        return solution
    triplets = solution.triplets.adjoint() if call.is_transposed else solution.triplets
    passed = check(A, triplets, evidence, call.goal(A), call.context, uses_kernels=uses_kernels)
    return solution._replace(converged=passed)
