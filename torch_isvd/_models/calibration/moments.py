"""What calibration keeps of each weight: two small second moments.

One is of the weight's outputs. The other is of the gradients that random probes of the model's
output send back to them, and says how much an error in each direction costs the model.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._linalg.blocks import eps
from ..._linalg.small import solve_lower
from ..._support import devices
from ..._support.precision import doubled_dtype, working_dtype
from ..factorize.panels import add_gram_, adjoint_times, short_gram


class Moments:
    """Sums over samples, each `(groups, size, size)` for a weight whose short side is `size`.

    A tall weight is `Q R`, and its outputs lie in the range of Q, so samples are kept as
    `Qᴴ y = R⁻ᴴ Wᴴ y`. Only the triangle R is stored.
    """

    def __init__(self, matrices: Callable[[], Tensor], *, transposed: bool, is_table: bool) -> None:
        self._matrices, self.transposed, self.is_table = matrices, transposed, is_table
        weight = self.weight
        self.dtype = working_dtype(weight.dtype)
        groups, rows, columns = weight.shape
        self.triangle = _triangle(weight, self.dtype) if rows > columns else None
        size = min(rows, columns)
        self.outputs = weight.new_zeros(groups, size, size, dtype=self.dtype)
        self.gradients = torch.zeros_like(self.outputs)
        # The rest is on the CPU, in float64: fourth powers leave the range of float32.
        self.fourth = torch.zeros(groups, dtype=torch.float64, device="cpu")  # Σ‖g‖⁴
        self.samples = torch.zeros_like(self.fourth)
        self.uses = torch.zeros_like(self.fourth)  # A convolution's positions count as one use.

    @property
    def weight(self) -> Tensor:
        """`(groups, outputs, inputs)`. It is not held, since an offloaded weight is a copy."""
        return self._matrices().mT if self.transposed else self._matrices()

    def add_outputs(self, values: Tensor, groups: slice, uses: int) -> None:
        """`values` is `(groups, outputs, count)`."""
        samples = self._coordinates(values, groups)
        add_gram_(self.outputs[groups], samples)
        self.samples[groups] += samples.shape[-1]
        self.uses[groups] += uses

    def add_gradients(self, values: Tensor, groups: slice, scale: float) -> None:
        samples = self._coordinates(values, groups) * scale
        add_gram_(self.gradients[groups], samples)
        self.fourth[groups] += (samples.norm(dim=-2).cpu().double() ** 4).sum(-1)

    def _coordinates(self, values: Tensor, groups: slice) -> Tensor:
        values = values.to(self.dtype)
        if self.triangle is None:
            return values
        projected = adjoint_times(self.weight[groups], values)
        return solve_lower(self.triangle[groups].mH, projected)


def _triangle(weight: Tensor, dtype: torch.dtype) -> Tensor:
    """R, from a Gram matrix that is shifted just enough to be invertible at any rank."""
    gram = short_gram(weight, doubled_dtype(dtype, weight.device) or dtype)
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    mean = diagonal.real.mean(-1, keepdim=True)
    rounding = max(torch.finfo(dtype).eps, 10 * gram.shape[-1] * eps(gram))
    diagonal += torch.where(mean > 0, rounding * mean, 1)
    return devices.linalg("cholesky", gram, upper=True).to(dtype)
