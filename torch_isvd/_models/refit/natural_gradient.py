"""The direction in which the refit moves one factor.

A trained network reacts far more to some directions of a weight than to others, so Adam needs tiny
steps, and a refit has only a few dozen. Here each gradient is divided, on both sides, by second
moments: the natural gradient, with the Fisher information taken as a Kronecker product. They are
the moments of a linear layer's inputs and output gradients if it is watched, and else those of the
weight's own gradients, which are rougher because a batch gives only one.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._support import devices
from ..._support.precision import working_dtype
from ..factorize.factorizer import own_arithmetic
from ..factorize.panels import add_gram_
from .precision import padded_bfloat16

# Shares of the mean eigenvalue: a few batches cannot tell which directions are harmless.
_DAMPING = 0.3
_WATCHED_DAMPING = 0.03  # Every token is then a sample, so the moments can be trusted further.
_MOMENTUM = 0.5  # Averages the noise of two or three batches.
# Of a factor's norm. One that hardly matters has tiny moments, and would get so long a step that
# it did matter.
_LONGEST_STEP = 0.1
_LONGEST_SIDE = 4096  # A longer side, such as a vocabulary, keeps only its moment's diagonal.


def _matrices(tensor: Tensor, is_stack: bool) -> Tensor:
    return (tensor if is_stack else tensor.flatten(1)[None]).to(working_dtype(tensor.dtype))


def _zero_if_overflowed(values: Tensor) -> Tensor:
    """A batch that overflows is left out. This does not wait for an accelerator."""
    return torch.where(values.sum().isfinite(), values, 0)


@dataclass(frozen=True, eq=False)
class Factor:
    """A parameter to fit."""

    parameter: nn.Parameter
    is_stack: bool
    layer: nn.Linear | None = None
    """The linear layer whose weight it is, if there is one."""


class Fitted:
    """The optimiser's state for one factor. One in half precision takes its steps in a copy."""

    def __init__(self, factor: Factor) -> None:
        self.parameter, self.layer, self._is_stack = factor.parameter, factor.layer, factor.is_stack
        self._value = _matrices(self.parameter.detach(), self._is_stack)
        self._is_copy = self._value.data_ptr() != self.parameter.data_ptr()
        self._best = self.parameter.detach().clone()
        self._velocity = torch.zeros_like(self._value)
        # The moments, and later their inverses.
        groups, *sizes = self._value.shape
        self._sides = [
            self._value.new_zeros(groups, size, size if size <= _LONGEST_SIDE else 1)
            for size in sizes
        ]
        self._energy = self._value.new_zeros(len(self._value), 1, 1).real  # Of the gradients.
        self._is_watched = False

    @staticmethod
    def needs(factor: Factor) -> int:
        """Bytes: five copies, counting the gradient and the direction, and the two moments."""
        meta = _matrices(factor.parameter.detach().to("meta"), factor.is_stack)
        squares = sum(n * n if n <= _LONGEST_SIDE else n for n in meta.shape[1:])
        return (5 * meta.numel() + len(meta) * squares) * meta.itemsize

    def watch(self, layer: nn.Module, args: Any, output: Tensor) -> None:
        """A forward hook for `self.layer`, to take the moments from its tokens."""
        if args and output.requires_grad:
            inputs = args[0].detach()
            output.register_hook(lambda gradient: self._add_tokens(gradient, inputs))

    def _add_tokens(self, gradient: Tensor, inputs: Tensor) -> None:
        self._is_watched = True
        with own_arithmetic(gradient.device):
            gradient, inputs = (
                torch.atleast_2d(x).flatten(0, -2).T[None].to(self._value.dtype)
                for x in (gradient, inputs)
            )
            sizes = gradient.norm(dim=1, keepdim=True)
            counted = (sizes > 0) & sizes.isfinite()  # Padding has no gradient.
            self._add_moments(gradient.where(counted, 0), inputs.where(counted, 0))

    def observe(self, gradient: Tensor) -> None:
        """Add one batch's gradient to the moments."""
        gradient = _zero_if_overflowed(_matrices(gradient, self._is_stack))
        self._energy += torch.linalg.matrix_norm(gradient, keepdim=True).square()
        if not self._is_watched:
            self._add_moments(gradient, gradient.mH)

    def _add_moments(self, *sides: Tensor) -> None:
        for moment, rows in zip(self._sides, sides, strict=True):
            if moment.shape[-1] > 1:
                add_gram_(moment, rows)
            else:
                moment += rows.norm(dim=-1, keepdim=True).square()

    def invert(self, *, in_bfloat16: bool = False) -> None:
        """Call once, after the last `observe`.

        The damping keeps the inverses' entries small enough for bfloat16 to hardly turn a step.
        """
        for index, moment in enumerate(self._sides):
            is_diagonal = moment.shape[-1] == 1
            diagonal = moment[..., 0] if is_diagonal else moment.diagonal(dim1=-2, dim2=-1)
            mean = diagonal.real.mean(-1)[:, None, None]
            moment /= torch.where(mean > 0, mean, 1)
            diagonal += _WATCHED_DAMPING if self._is_watched else _DAMPING
            self._sides[index] = 1 / moment if is_diagonal else devices.linalg("inv", moment)
        # Both moments now have a mean of one, so the gradient's size is put back in.
        per_entry = self._energy / self._value.shape[1:].numel()
        self._sides[0] /= torch.where(per_entry > 0, per_entry, 1)
        if in_bfloat16:  # `inv` stores by columns, which every batched product would copy.
            self._sides = [padded_bfloat16(side).contiguous() for side in self._sides]

    def direction(self, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The natural gradient, the slope of the error along it, and the longest step allowed."""
        gradient, (rows, columns) = _matrices(gradient, self._is_stack), self._sides
        direction = padded_bfloat16(gradient) if rows.dtype == torch.bfloat16 else gradient
        direction = rows * direction if rows.shape[-1] == 1 else rows @ direction
        direction = direction * columns.mT if columns.shape[-1] == 1 else direction @ columns
        direction = direction[:, : gradient.shape[1], : gradient.shape[2]].to(gradient.dtype)
        slope = torch.vdot(direction.flatten(), gradient.flatten()).real
        longest = _LONGEST_STEP * self._value.norm() / direction.norm()
        return direction, slope, longest.nan_to_num(0, 0)

    @contextlib.contextmanager
    def moved(self, direction: Tensor, length: float) -> Iterator[None]:
        """The factor takes a step for the length of the block."""
        self._subtract(direction, length)
        yield
        self._subtract(direction, -length)

    def step(self, direction: Tensor, length: float) -> None:
        self._velocity.mul_(_MOMENTUM).add_(direction, alpha=length * (1 - _MOMENTUM))
        self._subtract(self._velocity, 1)

    def _subtract(self, change: Tensor, multiple: float) -> None:
        self._value.sub_(change, alpha=multiple)
        if self._is_copy:
            self.parameter.copy_(self._value.view(self.parameter.shape))

    def remember(self) -> None:
        """Keep the factor as it is now, for `go_back`."""
        self._best.copy_(self.parameter)

    def go_back(self) -> None:
        self.parameter.copy_(self._best)
        self._value.copy_(_matrices(self._best, self._is_stack))
        self._velocity.zero_()
