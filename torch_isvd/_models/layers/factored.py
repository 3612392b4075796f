"""Trainable layers whose weight is a product of two thin factors."""

from typing import Any, Self

from torch import nn

from ..._support.checks import check_count
from .base import GPT_LINEAR, Factored


class LowRankLinear(Factored):
    """`nn.Linear` as two thin linear layers, `second(first(x))`, with `rank` features between.

    `from_dense(layer, rank)` approximates a trained layer, and `to_dense()` goes back. `weight` is
    the product of the factors. It takes `+=`, `-=` and `copy_`, and `*=` and `/=` by a number.

    Args:
        in_features: the size of the input's last dimension.
        out_features: the size of the output's last dimension.
        rank: the number of features between the two layers.
        bias: whether to add a bias, which `second` holds.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps `(..., in_features)` to `(..., out_features)`.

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


_CONV_DOCSTRING = """

    It has the methods and the `weight` of `LowRankLinear`.

    Args:
        in_channels: the channels of the input.
        out_channels: the channels of the output.
        kernel_size: the size of the first convolution's kernel.
        rank: the channels between the two convolutions, in each group.
        stride, padding, dilation, groups, bias, padding_mode: as in `nn.Conv{n}d`.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps `(batch, in_channels, {sides})` to
        `(batch, out_channels, ...)`, with the sizes that `nn.Conv{n}d` gives.

    Example:
        >>> layer = LowRankConv{n}d.from_dense(nn.Conv{n}d(8, 16, 3), rank=4)
        >>> layer(torch.randn{input}).shape
        torch.Size({output})
    """


def _document_conv(kind: type, *sides: str) -> None:
    """Add the arguments and an example to the class's summary, given the input's dimensions."""
    n = len(sides)
    shapes = {"input": (2, 8, *[10] * n), "output": [2, 16, *[8] * n]}
    kind.__doc__ = (kind.__doc__ or "") + _CONV_DOCSTRING.format(
        n=n, sides=", ".join(sides), **shapes
    )


_document_conv(LowRankConv1d, "length")
_document_conv(LowRankConv2d, "height", "width")
_document_conv(LowRankConv3d, "depth", "height", "width")


class LowRankEmbedding(Factored):
    """`nn.Embedding` as a table of `rank` numbers for each entry, then a linear map.

    It has the methods and the `weight` of `LowRankLinear`.

    Args:
        num_embeddings: the number of entries.
        embedding_dim: the size of each entry's vector.
        rank: the numbers that the table holds for each entry.
        padding_idx, scale_grad_by_freq, sparse: as in `nn.Embedding`.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps indices of shape `(...)` to `(..., embedding_dim)`.

    Example:
        >>> layer = LowRankEmbedding.from_dense(nn.Embedding(1000, 64), rank=8)
        >>> layer(torch.tensor([[3, 1, 4]])).shape
        torch.Size([1, 3, 64])
    """

    dense_type = nn.Embedding
    max_norm, norm_type = None, 2.0  # Code written for nn.Embedding reads these.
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


def factored_type(layer: nn.Module) -> type[Factored] | None:
    """The factored class that can replace `layer`, if there is one."""
    kinds = (LowRankLinear, LowRankConv1d, LowRankConv2d, LowRankConv3d, LowRankEmbedding)
    return next((kind for kind in kinds if kind.replaces(layer)), None)


def _is_gpt_linear(layer: nn.Module) -> bool:
    """Whether this is transformers' `Conv1D`: a linear layer that stores its weight transposed."""
    names = ((kind.__module__, kind.__name__) for kind in type(layer).__mro__)
    return GPT_LINEAR in names


def is_transposed(layer: nn.Module) -> bool:
    """Whether a dense layer's weight is stored as (inputs, outputs)."""
    return isinstance(layer, nn.Embedding) or _is_gpt_linear(layer)


def _conv_settings(layer: Any) -> dict[str, Any]:
    names = "in_channels out_channels kernel_size stride padding dilation groups padding_mode"
    return {name: getattr(layer, name) for name in names.split()}
