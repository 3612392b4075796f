"""What one run of the stages shares: its random numbers, and whether it may look at values."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Context:
    """`adaptive` is false for fixed work, which must read nothing back to the host."""

    generator: torch.Generator | None
    adaptive: bool

    @classmethod
    def seeded(cls, seed: int, device: torch.device, *, adaptive: bool) -> "Context":
        # Unscrambled, seed 0 would replay the numbers of a matrix drawn after manual_seed(0).
        mixed = (seed + 0x5851F42D) * 0x9E3779B97F4A7C15 % 2**64
        return cls(torch.Generator(device).manual_seed(mixed ^ (mixed >> 32)), adaptive)

    def gaussian(self, rows: int, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """A `(1, rows, length)` block, shared by the batch so that batch mates change nothing."""
        return torch.randn(1, rows, length, dtype=dtype, device=device, generator=self.generator)

    def noise_like(self, block: Tensor) -> Tensor:
        """Random rows of about unit length."""
        rows, length = block.shape[-2:]
        return self.gaussian(rows, length, block.dtype, block.device) * length**-0.5
