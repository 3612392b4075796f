"""A rank constraint on a weight, as a parametrization."""

from typing import TypeVar, Unpack

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._op.api import isvd_ex, low_rank_and_factors
from .._op.arguments import Keywords
from ._layers import RankModule

Module = TypeVar("Module", bound=nn.Module)

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


class RankConstraint(RankModule):
    """Projects a weight to its rank, starting from the factors of the last training step."""

    U: Tensor
    Vh: Tensor

    def __init__(self, weight: Tensor, dim: int, rank: int, **options: Unpack[Keywords]) -> None:
        super().__init__(rank, **options)
        self.dim = dim
        U, _, Vh, _ = isvd_ex(weight.detach().movedim(dim, 0).flatten(1), rank, **options)
        self.register_buffer("U", U)
        self.register_buffer("Vh", Vh)
        self.options.pop("init", None)

    def forward(self, weight: Tensor) -> Tensor:
        # The op does not save its warm start, so a second forward may overwrite the buffers.
        options: Keywords = {**self.options, "init": (self.U, None, self.Vh)}
        moved = weight.movedim(self.dim, 0)
        projected, U, Vh, finite = low_rank_and_factors(moved.flatten(1), self.rank, options)
        if self.training:
            with torch.no_grad():
                self.U.copy_(torch.where(finite, U.detach(), self.U))
                self.Vh.copy_(torch.where(finite, Vh.detach(), self.Vh))
        return projected.reshape(moved.shape).movedim(0, self.dim)


def constrain_rank(
    module: Module, name: str = "weight", *, rank: int, **options: Unpack[Keywords]
) -> Module:
    """Make `module.<name>` the best approximation of this rank to a free parameter.

    A convolution's weight counts as the matrix of output channels by everything else. The free
    parameter starts as the present weight. Undo it with
    `torch.nn.utils.parametrize.remove_parametrizations`. `options` are those of `isvd`.

    Example:
        >>> layer = constrain_rank(nn.Linear(40, 30), rank=4)
        >>> int(torch.linalg.matrix_rank(layer.weight))
        4
    """
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(f"name must be a tensor of {type(module).__name__}, got {name!r}")
    if weight.ndim < 2:
        raise ValueError(f"{name} must have at least 2 dimensions, got shape {tuple(weight.shape)}")
    constraint = RankConstraint(weight, int(isinstance(module, _TRANSPOSED)), rank, **options)
    parametrize.register_parametrization(module, name, constraint.train(module.training))
    return module
