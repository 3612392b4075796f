"""Steps 5 to 7 of the paper's Algorithm 2: from a basis of the left subspace to triplets."""

from torch import Tensor

from ..._linalg.context import Context
from ..._linalg.orthonormal import orthonormalize, straightened
from ..._linalg.products import combine, gram
from ..._linalg.small import svd
from ..._matrices.base import Matrix
from ..._matrices.triplets import Triplets
from ..accuracy.goal import Goal
from ..finish import from_image
from .refiners.base import ritz_pairs


def from_any_basis(A: Matrix, basis: Tensor, rank: int, context: Context) -> Triplets:
    """The leading triplets of `Q Qᴴ A`, by an SVD, which keeps small values in any basis."""
    basis, _ = orthonormalize(basis, context)
    right, factor = orthonormalize(A.left(basis), context)
    Wh, S, Zh = svd(factor)
    return Triplets(combine(Wh[:, :rank], basis), S[:, :rank], combine(Zh[:, :rank], right))


def from_refined_block(A: Matrix, block: Tensor, rank: int, context: Context) -> Triplets:
    """The same by `eigh`, which is batched everywhere. The block's large directions come first."""
    basis, _ = orthonormalize(block, context)
    image = A.left(basis)
    count = min(rank + 1, basis.shape[1])
    weights = ritz_pairs(gram(image), count, Goal(rank), context)[1][:, :rank]
    return from_image(straightened(combine(weights, basis)), combine(weights, image), context)
