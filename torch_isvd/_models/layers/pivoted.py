"""A linear layer stored by its pivot rows."""

from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._support.checks import check_count
from ..._support.torch_private import has_hooks, is_plain, run_while_compiling
from ..report import warn
from .factored import LowRankLinear, is_transposed
from .factors import Factors, pivoted

# Joining and reordering the outputs takes as long as about this many multiply-adds for each. It
# follows from the time that those steps added to MiniLM on a CPU, beside that of its products.
_REORDERING_COST = 150


class PivotedLinear(LowRankLinear):
    """`nn.Linear` of rank r in r(m + n − r) numbers, where two factors take r(m + n).

    `first` computes r of the outputs, `second` the others from those, and `order` puts them all in
    their places. It has the methods and the `weight` of `LowRankLinear`. Its factors lose much more
    than that layer's when they are quantized.

    Args:
        in_features: the size n of the input's last dimension.
        out_features: the size m of the output's last dimension.
        rank: the rank r, at most `out_features`.
        bias: whether to add a bias, which `offset` holds.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps `(..., in_features)` to `(..., out_features)`.

    Example:
        >>> layer = PivotedLinear.from_dense(nn.Linear(300, 200, bias=False), rank=100)
        >>> sum(parameter.numel() for parameter in layer.parameters())
        40000
    """

    bias_key = "offset"
    order: Tensor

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
        pivots, coefficients = self._weights()
        return Factors(coefficients[None], pivots[None], self.order[None], self.transposed)

    def state_of(self, factors: Factors) -> dict[str, Tensor]:
        assert factors.order is not None
        first, second, order = factors.right[0], factors.left[0], factors.order[0]
        return {"first.weight": first, "second.weight": second, "order": order}

    @property
    def bias(self) -> Tensor | None:
        return self.offset  # type: ignore[return-value]

    def forward(self, input: Tensor) -> Tensor:
        pivots = self.first(input)
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            if self.has_quantized_factors():
                _warn_of_quantization()
            elif self._should_reorder_weight(pivots):
                coefficients = self.second.weight
                identity = torch.eye(self.rank, dtype=coefficients.dtype, device=pivots.device)
                weight = torch.cat([identity, coefficients]).index_select(0, self.order)
                return functional.linear(pivots, weight, self.bias)
        stacked = torch.cat([pivots, self.second(pivots)], dim=-1)
        output = stacked.gather(-1, self.order.long().expand(stacked.shape))
        offset = self.offset
        return output if offset is None else output + offset.to(output.dtype)  # type: ignore[operator]

    def _should_reorder_weight(self, pivots: Tensor) -> bool:
        """Whether to compute all outputs in one product, with the pivots' rows from an identity.

        That product also adds the bias, so the output is written once and not three times. It costs
        a copy of the coefficients, and rank² more multiply-adds for each token.
        """
        second = self.second
        if torch.compiler.is_compiling() or self.rank**2 > _REORDERING_COST * self.out_features:  # type: ignore[operator]
            return False  # The compiler fuses the three steps into one.
        # `second` is not called, so it must have no hook, adapter or offloading that would be lost.
        if type(second) is not nn.Linear or "forward" in vars(second) or has_hooks(second):
            return False
        return is_plain(pivots, second.weight) and pivots.numel() >= self.rank**2


@run_while_compiling
def _warn_of_quantization() -> None:
    warn(
        "pivoted layers have been quantized, which can ruin the model: they compute most outputs "
        "from a few others, and so magnify rounding errors. Compress without pivot=True, or pass "
        "quantization_config to from_pretrained, which stores them as two plain factors first"
    )
