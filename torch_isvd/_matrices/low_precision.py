"""A dense matrix whose products with `A Aᴴ` are taken in 16-bit arithmetic.

Only the basis is built from these. The stopping rule allows for their rounding, and the triplets
are extracted and checked by exact products.
"""

import torch
from torch import Tensor

from .._kernels import calls
from .._support import devices
from .dense import Dense


class LowPrecision(Dense):
    """On a processor with a matrix unit, which takes each number as two bfloat16 halves."""

    rounding = calls.SPLIT_ROUNDING
    _is_split = True

    def __init__(self, A: Dense) -> None:
        vars(self).update(vars(A))


class HalfPrecision(Dense):
    """On an accelerator, from a float16 copy. That has the digits of TF32, at a higher rate."""

    rounding = torch.finfo(torch.float16).eps / 2

    def __init__(self, A: Dense) -> None:
        vars(self).update(vars(A))
        self._copy: Tensor | None = None

    def squared(self, block: Tensor, scale: Tensor, image: Tensor | None = None) -> Tensor:
        assert image is None
        if self._copy is None:  # An attempt has one scale, and it brings the entries into range.
            self._copy = (self.to_tensor() / scale).half()
        return (block.half() @ self._copy @ self._copy.mT).float()


def with_low_precision(A: Dense) -> Dense:
    """The same float32 matrix, whose `squared` takes 16-bit products. The others stay exact."""
    return HalfPrecision(A) if devices.is_accelerator(A.device) else LowPrecision(A)
