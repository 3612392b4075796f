"""A dense matrix whose products with `A Aᴴ` are taken in 16-bit arithmetic.

Only the basis is built from these. The stopping rule allows for their rounding, and the triplets
are extracted and checked by exact products.
"""

from torch import Tensor

from .._kernels import calls
from .._linalg.products import multiply_twice
from .dense import Dense


class LowPrecision(Dense):
    """On a processor with a matrix unit, which takes each number as two bfloat16 halves."""

    rounding = calls.SPLIT_ROUNDING

    def __init__(self, A: Dense) -> None:
        vars(self).update(vars(A))

    def _multiply_twice(
        self, block: Tensor, panel: Tensor, scale: Tensor, image: Tensor | None
    ) -> Tensor:
        return multiply_twice(block, panel, scale, image, is_split=True)
