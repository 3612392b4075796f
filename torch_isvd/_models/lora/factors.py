"""One layer's change as LoRA's two factors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._matrices.product import Product
from ..._spectral.truncate import truncate
from ..._support.checks import check_count, check_number


@dataclass(frozen=True)
class LoraPair:
    """The change `B @ A` to a layer, as its outputs by its inputs, with any scaling folded in.

    A convolution's A has the kernel's dimensions too, and its B has ones in their place. Stacked
    experts have peft's layout: A's rows are ordered by expert and then by rank, and B's columns
    by rank and then by expert.
    """

    A: Tensor
    B: Tensor
    is_embedding: bool = False
    experts: int = 1

    @property
    def rank(self) -> int:
        return len(self.A) // self.experts

    @property
    def is_grouped(self) -> bool:
        """Whether this is a grouped convolution's, whose B sees only one group of A's rows."""
        return self.B.shape[1] != len(self.A)

    def product(self, device: torch.device) -> Product:
        """The change in B's dtype, without forming it. Stacked experts give a batch."""
        A, B = (factor.flatten(1).to(device, self.B.dtype) for factor in (self.A, self.B))
        if self.experts > 1:
            A = A.unflatten(0, (self.experts, -1))
            B = B.unflatten(1, (-1, self.experts)).permute(2, 0, 1)
        return Product(B, A)

    def padded(self, rank: int) -> "LoraPair":
        """The same change, with zeros that fill the factors up to `rank`."""
        A = self.A.new_zeros(self.experts, rank, *self.A.shape[1:])
        B = self.B.new_zeros(len(self.B), rank * self.experts, *self.B.shape[2:])
        A[:, : self.rank] = self.A.unflatten(0, (self.experts, -1))
        B[:, : len(self.A)] = self.B
        return replace(self, A=A.flatten(0, 1), B=B)


@dataclass(frozen=True)
class RankChoice:
    """Keep `energy` of each change's sum of squares, in no more than `rank`, on `device`."""

    rank: int | None
    energy: float | None
    device: torch.device

    def __post_init__(self) -> None:
        if self.rank is None and self.energy is None:
            raise ValueError("give --rank, --energy or both")
        if self.rank is not None:
            check_count("--rank", self.rank, 1)
        if self.energy is not None:
            check_number("--energy", self.energy, at_most=1.0)

    def factor(
        self, change: Tensor | Product, inputs: tuple[int, ...], *, is_embedding: bool
    ) -> tuple[LoraPair, float]:
        """The best factors of `change`, and the share of its energy that they lose.

        `change` is outputs by inputs, or a batch of such matrices for stacked experts. `inputs` is
        the shape that one of its rows has in the layer's weight.
        """
        kept = truncate(change, energy=self.energy, max_rank=self.rank)
        root, experts = kept.S.sqrt(), kept.rank.numel()
        # Factors of equal norm both stay in range in half precision.
        A, B = (root[..., None] * kept.Vh).cpu(), (kept.U * root[..., None, :]).cpu()
        if B.ndim == 3:
            A, B = A.flatten(0, 1), B.permute(1, 2, 0).flatten(1)
        A, B = A.reshape(len(A), *inputs), B.reshape(*B.shape, *[1] * (len(inputs) - 1))
        pair = LoraPair(A, B, is_embedding, experts)
        if not len(A):  # peft has no rank 0.
            return pair.padded(1), 0.0
        # Each expert's loss counts in proportion to the energy of its change.
        lost = kept.discarded.cpu().double()
        energies = (kept.S / kept.S.max()).cpu().double().square().sum(-1) / (1 - lost)
        return pair, float((lost * energies).sum() / energies.sum())
