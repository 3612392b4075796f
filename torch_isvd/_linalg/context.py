"""What the steps of one call share: their random numbers, and when they may read a value."""

import copy
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support import devices
from .arrays import Array, to_host


class Context:
    """With a `seed` of `None`, the device's global generator is used.

    An accelerator makes the host wait for each value that it reads. There, `adaptive` work may wait
    once in each stage, and fixed work never does.
    """

    def __init__(self, seed: int | None, device: torch.device, *, adaptive: bool = False) -> None:
        self.seed, self.device = seed, device
        self.reads_are_cheap = not devices.is_accelerator(device)
        self.may_wait = self.reads_are_cheap or adaptive
        self.breakdowns: list[Tensor] | None = None
        """If this is a list, factorizations skip their safeguards, and add their error codes."""
        self.constants: dict[object, Tensor] = {}
        """Small tensors that would cost a launch each time that they were made."""

    def unguarded(self) -> "Context":
        """For an attempt that will be repeated with safeguards if its result fails."""
        context = copy.copy(self)
        context.breakdowns = []
        return context

    def read(self, tensors: Sequence[Tensor]) -> list[Array]:
        """Real `(batch, ·)` tensors on the host if a wait is allowed, and else as they are."""
        return to_host(tensors) if self.may_wait else list(tensors)

    @functools.cached_property
    def generator(self) -> torch.Generator | None:
        if self.seed is None:
            return None
        # Unscrambled, seed 0 would replay the numbers of a matrix drawn after manual_seed(0).
        mixed = (self.seed + 0x5851F42D) * 0x9E3779B97F4A7C15 % 2**64
        return torch.Generator(self.device).manual_seed(mixed ^ (mixed >> 32))

    def gaussian(self, rows: int, length: int, dtype: torch.dtype) -> Tensor:
        """A `(1, rows, length)` block. The batch shares it, so no matrix affects another."""
        shape = (1, rows, length)
        single = torch.complex64 if dtype.is_complex else torch.float32  # Many times as quick.
        drawn = torch.randn(shape, dtype=single, device=self.device, generator=self.generator)
        return drawn if dtype == single else drawn.to(dtype)

    def perturbed(self, block: Tensor, sizes: Tensor) -> Tensor:
        """`block` plus random rows whose lengths are about `sizes`, of shape `(b, w, 1)`."""
        _, rows, length = block.shape
        noise = self.gaussian(rows, length, block.dtype)
        return torch.addcmul(block, sizes, noise, value=length**-0.5)
