"""One layer's change as LoRA's two factors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._matrices.product import Product
from ..._spectral.truncate import truncate
from ..._support.checks import check_count, check_number


@dataclass(frozen=True)
class LoraPair:
    """The change `B @ A` to a layer, as its outputs by its inputs, with any scaling folded in.

    A convolution's A has the kernel's dimensions too, and its B has ones in their place.
    """

    A: Tensor
    B: Tensor
    is_embedding: bool

    @property
    def rank(self) -> int:
        return len(self.A)

    def padded(self, rank: int) -> "LoraPair":
        """The same change, with zeros that fill the factors up to `rank`."""
        A = self.A.new_zeros(rank, *self.A.shape[1:])
        B = self.B.new_zeros(len(self.B), rank, *self.B.shape[2:])
        A[: self.rank], B[:, : self.rank] = self.A, self.B
        return LoraPair(A, B, self.is_embedding)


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
        """The best factors of `change`, and its share of energy that they lose.

        `inputs` is the shape that a row of `change` has in the layer's weight.
        """
        kept = truncate(change, energy=self.energy, max_rank=self.rank)
        root = kept.S.sqrt()  # Equal norms keep both in range in half precision.
        A, B = (root[:, None] * kept.Vh).cpu(), (kept.U * root).cpu()
        if not len(A):  # peft has no rank 0.
            A, B = A.new_zeros(1, A.shape[1]), B.new_zeros(len(B), 1)
        A, B = A.reshape(len(A), *inputs), B.reshape(*B.shape, *[1] * (len(inputs) - 1))
        return LoraPair(A, B, is_embedding), float(kept.discarded)
