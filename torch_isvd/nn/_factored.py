"""Trainable layers whose weight is a product of two thin factors."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._op.api import isvd


class Factored(nn.Module):
    """`second(first(x))`, standing in for one dense layer.

    Factors are exchanged as `left (groups, rows, rank)` and `right (groups, rank, columns)`, whose
    product is the dense layer's weight, reshaped.
    """

    dense_type: ClassVar[Any]
    first: Any
    second: Any
    transposed = False  # Whether the dense weight is (inputs, outputs).

    def __init__(self, rank: int, settings: dict[str, Any]) -> None:
        super().__init__()
        self.rank, self._settings = check_count("rank", rank, 1), settings
        self.__dict__.update(settings)  # Parent modules read these as they would the dense layer's.

    @classmethod
    def from_dense(cls, layer: Any, rank: int) -> Self:
        """The best approximation of this rank (in each group) to `layer`, which is not changed."""
        if not cls.replaces(layer):
            raise TypeError(
                f"layer must be a {cls.dense_type.__name__}, got {type(layer).__name__}"
            )
        U, S, Vh = isvd(as_matrices(layer), check_count("rank", rank, 1))
        if isinstance(layer, nn.Embedding):  # Projecting the rows keeps a zero padding row zero.
            return cls.from_factors(layer, as_matrices(layer).to(Vh.dtype) @ Vh.mH, Vh)
        return cls.from_factors(layer, U * S[..., None, :], Vh)

    @classmethod
    @torch.inference_mode(False)  # Parameters made in inference mode could never be trained.
    def from_factors(cls, layer: Any, left: Tensor, right: Tensor, *, balance: bool = True) -> Self:
        """A layer like `layer` with the weight `left @ right`."""
        left, right = balanced(left, right) if balance else (left, right)
        new = cls._like(layer, left.shape[-1])
        for module, factor in zip(new._holders(), (left, right), strict=True):
            factor = factor.mT if new._is_flipped(module) else factor
            value = factor.detach().reshape(module.weight.shape).to(layer.weight).contiguous()
            module.weight = nn.Parameter(value.clone(), layer.weight.requires_grad)
        if new.bias is not None:
            new.second.bias = nn.Parameter(layer.bias.detach().clone(), layer.bias.requires_grad)
        return new.train(layer.training)

    def to_dense(self) -> Any:
        """The equivalent dense layer."""
        bias = {} if self.dense_type is nn.Embedding else {"bias": self.bias is not None}
        layer = self.dense_type(**self._settings, **bias, device="meta")
        weight = self.weight.detach()
        if self.transposed and self.dense_type is nn.Linear:
            weight = weight.T
        trained = self.first.weight.requires_grad or self.second.weight.requires_grad
        layer.weight = nn.Parameter(weight.contiguous(), trained)
        if self.bias is not None:
            layer.bias = nn.Parameter(self.bias.detach().clone(), self.bias.requires_grad)
        return layer.train(self.training)

    def factors(self) -> tuple[Tensor, Tensor]:
        def factor(module: Any) -> Tensor:
            return _grouped(module).mT if self._is_flipped(module) else _grouped(module)

        left, right = map(factor, self._holders())
        return left, right

    @property
    def weight(self) -> Tensor:
        """The dense weight, formed on each read, for parent modules that use it directly."""
        left, right = self.factors()
        return (left @ right).view(self.weight_shape).to(left.dtype)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        left, right = self.factors()
        inputs = right.shape[-1:] if self.transposed else self.first.weight.shape[1:]
        return len(left) * left.shape[1], *inputs

    @property
    def bias(self) -> Tensor | None:
        return self.second.bias

    def forward(self, input: Tensor) -> Tensor:
        return self.second(self.first(input))

    @classmethod
    def replaces(cls, layer: nn.Module) -> bool:
        return isinstance(layer, cls.dense_type)

    @classmethod
    def _like(cls, layer: Any, rank: int) -> Self:
        """A layer with `layer`'s settings, on the meta device."""
        raise NotImplementedError

    def _holders(self) -> tuple[Any, Any]:
        return (self.first, self.second) if self.transposed else (self.second, self.first)

    def _is_flipped(self, module: nn.Module) -> bool:
        return self.transposed and isinstance(module, nn.Linear)


class LowRankLinear(Factored):
    """`nn.Linear` through `rank` features.

    Example:
        >>> layer = LowRankLinear.from_dense(nn.Linear(300, 200), rank=10)
        >>> sum(parameter.numel() for parameter in layer.parameters())
        5200
    """

    dense_type = nn.Linear

    def __init__(
        self, in_features: int, out_features: int, rank: int, bias: bool = True, **factory: Any
    ) -> None:
        super().__init__(rank, {"in_features": in_features, "out_features": out_features})
        self.first = nn.Linear(in_features, rank, bias=False, **factory)
        self.second = nn.Linear(rank, out_features, bias=bias, **factory)

    @classmethod
    def replaces(cls, layer: nn.Module) -> bool:
        return isinstance(layer, nn.Linear) or _is_gpt_linear(layer)

    @classmethod
    def _like(cls, layer: Any, rank: int) -> Self:
        inputs, outputs = layer.weight.shape[:: 1 if is_transposed(layer) else -1]
        new = cls(inputs, outputs, rank, layer.bias is not None, device="meta")
        new.transposed = is_transposed(layer)
        return new


class _LowRankConv(Factored):
    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Any,
        rank: int,
        *,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        **factory: Any,
    ) -> None:
        inner, conv = check_count("rank", rank, 1) * groups, self.dense_type
        geometry = (kernel_size, stride, padding, dilation, groups)
        first = conv(in_channels, inner, *geometry, False, padding_mode, **factory)
        super().__init__(rank, {**_conv_settings(first), "out_channels": out_channels})
        self.first = first
        self.second = conv(inner, out_channels, 1, groups=groups, bias=bias, **factory)

    @classmethod
    def _like(cls, layer: Any, rank: int) -> Self:
        return cls(**_conv_settings(layer), rank=rank, bias=layer.bias is not None, device="meta")


class LowRankConv1d(_LowRankConv):
    """`nn.Conv1d` as a convolution to `rank` channels in each group, then a pointwise one."""

    dense_type = nn.Conv1d


class LowRankConv2d(_LowRankConv):
    """`nn.Conv2d` as a convolution to `rank` channels in each group, then a pointwise one."""

    dense_type = nn.Conv2d


class LowRankConv3d(_LowRankConv):
    """`nn.Conv3d` as a convolution to `rank` channels in each group, then a pointwise one."""

    dense_type = nn.Conv3d


class LowRankEmbedding(Factored):
    """`nn.Embedding` as a table of `rank` numbers for each entry, then a linear map."""

    dense_type = nn.Embedding
    transposed = True

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: int,
        padding_idx: int | None = None,
        *,
        scale_grad_by_freq: bool = False,
        sparse: bool = False,
        **factory: Any,
    ) -> None:
        table = {
            "padding_idx": padding_idx,
            "scale_grad_by_freq": scale_grad_by_freq,
            "sparse": sparse,
        }
        sizes = {"num_embeddings": num_embeddings, "embedding_dim": embedding_dim}
        super().__init__(rank, {**sizes, **table})
        self.first = nn.Embedding(num_embeddings, rank, **table, **factory)  # type: ignore[arg-type]
        self.second = nn.Linear(rank, embedding_dim, bias=False, **factory)

    @classmethod
    def _like(cls, layer: Any, rank: int) -> Self:
        if layer.max_norm is not None:
            raise ValueError(
                "an embedding with max_norm rewrites its rows, so it cannot be factored"
            )
        options = {"scale_grad_by_freq": layer.scale_grad_by_freq, "sparse": layer.sparse}
        return cls(
            layer.num_embeddings,
            layer.embedding_dim,
            rank,
            layer.padding_idx,
            **options,
            device="meta",
        )


def balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The same product from factors of equal norms, which suits training and half precision."""
    ratio = (right.norm(dim=-1) / left.norm(dim=-2)).sqrt()
    ratio = torch.where((ratio > 0) & ratio.isfinite(), ratio, 1)
    return left * ratio[..., None, :], right / ratio[..., None]


def factored_type(layer: nn.Module) -> type[Factored] | None:
    """The class that can stand in for `layer`."""
    kinds = (LowRankLinear, LowRankConv1d, LowRankConv2d, LowRankConv3d, LowRankEmbedding)
    return next((kind for kind in kinds if kind.replaces(layer)), None)


def _is_gpt_linear(layer: nn.Module) -> bool:
    """Whether this is transformers' `Conv1D`: a linear layer that stores its weight transposed."""
    names = ((kind.__module__, kind.__name__) for kind in type(layer).__mro__)
    return ("transformers.pytorch_utils", "Conv1D") in names


def is_transposed(layer: nn.Module) -> bool:
    """Whether a dense layer's weight is stored as (inputs, outputs)."""
    return isinstance(layer, nn.Embedding) or _is_gpt_linear(layer)


def as_matrices(layer: Any) -> Tensor:
    """A dense layer's weight as `(groups, rows, columns)`, detached."""
    return _grouped(layer).detach()


def _grouped(layer: Any) -> Tensor:
    return layer.weight.flatten(1).unflatten(0, (getattr(layer, "groups", 1), -1))


def _conv_settings(layer: Any) -> dict[str, Any]:
    names = "in_channels out_channels kernel_size stride padding dilation groups padding_mode"
    return {name: getattr(layer, name) for name in names.split()}
