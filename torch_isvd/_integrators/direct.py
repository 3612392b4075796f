"""The optimum itself, by one eigendecomposition."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._linalg.products import gram
from .._linalg.small import eigh
from .base import Integrator, step_counts


@dataclass(frozen=True)
class Direct(Integrator):
    """The leading eigenvectors of the mean projector, from an `eigh` of size `min(m, N·l)`.

    Example:
        >>> A = torch.diag(0.5 ** torch.arange(40.0))
        >>> isvd(A, 2, sketches=4, integrator=Direct()).S
        tensor([1.0000, 0.5000])
    """

    name: ClassVar[str] = "Direct"

    def average(self, bases: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        _, count, width, length = bases.shape
        stack = bases.flatten(1, 2)
        if length <= count * width:
            return eigh(gram(stack.mH))[1][:, :width], step_counts(bases, 1)
        # The Gram matrix may be singular, but its l largest eigenvalues are at least 1.
        squares, vectors = eigh(gram(stack))
        weights = vectors[:, :width] * squares[:, :width, None].rsqrt()
        return weights @ stack, step_counts(bases, 1)
