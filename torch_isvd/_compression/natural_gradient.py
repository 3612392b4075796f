"""The refit's optimiser.

A trained network reacts far more to some directions of a weight than to others, so Adam needs tiny
steps, and a refit has only a few dozen. Here each gradient is divided, on both sides, by its own
second moments: the natural gradient, with the Fisher information taken as a Kronecker product.
"""

import torch
from torch import Tensor, nn

from .._linalg.precision import working_dtype

_DAMPING = 0.3  # Of the mean eigenvalue: a few batches cannot tell which directions are harmless.
_MOMENTUM = 0.6  # Averages the noise of two or three batches.
_LONGEST_SIDE = 4096  # A longer side, such as a vocabulary, keeps only its moment's diagonal.


def _matrices(tensor: Tensor, is_stack: bool) -> Tensor:
    return (tensor if is_stack else tensor.flatten(1)[None]).to(working_dtype(tensor.dtype))


class Fitted:
    """One factor, with a copy in at least single precision that takes the steps."""

    def __init__(self, parameter: nn.Parameter, is_stack: bool) -> None:
        self.parameter, self._is_stack = parameter, is_stack
        self._value = _matrices(parameter.detach(), is_stack).clone()
        self._best = parameter.detach().clone()
        self._velocity = torch.zeros_like(self._value)
        self._sides = [self._value.new_zeros(())] * 2  # The moments, and later their inverses.

    @staticmethod
    def needs(parameter: Tensor, is_stack: bool) -> int:
        """Bytes: five copies, counting the gradient and the direction, and the two moments."""
        meta = _matrices(parameter.detach().to("meta"), is_stack)
        squares = sum(n * n if n <= _LONGEST_SIDE else n for n in meta.shape[1:])
        return (5 * meta.numel() + len(meta) * squares) * meta.itemsize

    def observe(self, gradient: Tensor) -> None:
        gradient = _matrices(gradient, self._is_stack)
        for index, rows in enumerate((gradient, gradient.mH)):
            if rows.shape[1] <= _LONGEST_SIDE:
                moment = rows @ rows.mH
            else:
                moment = rows.norm(dim=-1, keepdim=True).square()
            self._sides[index] = self._sides[index] + moment

    def invert(self) -> None:
        """Call once, after the last `observe`."""
        for index, moment in enumerate(self._sides):
            is_diagonal = moment.shape[-1] == 1
            diagonal = moment[..., 0] if is_diagonal else moment.diagonal(dim1=-2, dim2=-1)
            mean = diagonal.real.mean(-1)[:, None, None]
            moment /= torch.where(mean > 0, mean, 1)
            diagonal += _DAMPING
            inverse = 1 / moment if is_diagonal else torch.linalg.inv(moment)
            # The product of the two moments counts the gradient's size twice, so once is left in.
            per_entry = mean / self._value.shape[2]
            self._sides[index] = (
                inverse / torch.where(mean > 0, per_entry, 1) if not index else inverse
            )

    def direction(self, gradient: Tensor) -> tuple[Tensor, float]:
        """The natural gradient, and the slope of the error along it."""
        gradient, (rows, columns) = _matrices(gradient, self._is_stack), self._sides
        direction = rows * gradient if rows.shape[-1] == 1 else rows @ gradient
        direction = direction * columns.mT if columns.shape[-1] == 1 else direction @ columns
        return direction, float((direction.conj() * gradient).real.sum())

    def try_step(self, direction: Tensor, length: float) -> None:
        """Move the model's factor alone."""
        self.parameter.copy_(self._value.sub(direction, alpha=length).view(self.parameter.shape))

    def step(self, direction: Tensor, length: float) -> None:
        self._velocity.lerp_(direction * length, 1 - _MOMENTUM)
        self.parameter.copy_(self._value.sub_(self._velocity).view(self.parameter.shape))

    def remember(self) -> None:
        self._best.copy_(self.parameter)

    def go_back(self) -> None:
        self.parameter.copy_(self._best)
        self._value.copy_(_matrices(self._best, self._is_stack))
        self._velocity.zero_()
