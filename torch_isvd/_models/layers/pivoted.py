"""A linear layer stored by its pivot rows."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._support.checks import check_count
from .factored import LowRankLinear, is_transposed
from .factors import Factors, pivoted


class PivotedLinear(LowRankLinear):
    """`nn.Linear` of rank r in r(m + n − r) numbers, where two factors take r(m + n).

    `first` computes r of the outputs, `second` the others from those, and `order` puts them all in
    their places.

    Example:
        >>> layer = PivotedLinear.from_dense(nn.Linear(300, 200, bias=False), rank=100)
        >>> sum(parameter.numel() for parameter in layer.parameters())
        40000
    """

    bias_key = "offset"
    order: Tensor
    offset: Tensor | None

    def __init__(
        self, in_features: int, out_features: int, rank: int, bias: bool = True, **factory: Any
    ) -> None:
        if check_count("rank", rank, 1) > out_features:
            raise ValueError(f"rank must be at most out_features={out_features}, got {rank}")
        super().__init__(in_features, out_features, rank, bias, **factory)
        self.register_parameter("offset", self.second.bias)
        self.second.bias, self.second.out_features = None, out_features - rank
        self.second.weight = nn.Parameter(self.second.weight.detach()[rank:].clone())
        device = self.first.weight.device
        self.register_buffer("order", torch.arange(out_features, dtype=torch.int32, device=device))

    @classmethod
    def from_factors(cls, layer: Any, left: Tensor, right: Tensor, *, balance: bool = True) -> Self:
        """A layer like `layer` with the weight `left @ right`. `balance` has no effect."""
        return cls.from_stored(layer, pivoted(left, right, by_columns=is_transposed(layer)))

    def stored(self) -> Factors:
        left, right = self.second.weight[None], self.first.weight[None]
        return Factors(left, right, self.order[None], self.transposed)

    def state_of(self, factors: Factors) -> dict[str, Tensor]:
        assert factors.order is not None
        first, second, order = factors.right[0], factors.left[0], factors.order[0]
        return {"first.weight": first, "second.weight": second, "order": order}

    @property
    def bias(self) -> Tensor | None:
        return self.offset

    def forward(self, input: Tensor) -> Tensor:
        pivots = self.first(input)
        stacked = torch.cat([pivots, self.second(pivots)], dim=-1)
        output = stacked.gather(-1, self.order.long().expand(stacked.shape))
        return output if self.offset is None else output + self.offset.to(output.dtype)
