"""Trainable layers whose weight is a product of two thin factors."""

import importlib
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..._op.api import isvd
from ..._support.checks import check_count
from ..report import warn
from .factored_parameters import overwrite
from .factors import Factors, balanced
from .placeholders import save_with_placeholders
from .quantized import BLOCK_4_BITS, is_misread_in_4_bits, is_quantized, plain_weight
from .weight_view import FactorAccess, check_assignment, weight_view

_GPT_LINEAR = ("transformers.pytorch_utils", "Conv1D")


class Factored(nn.Module):
    """`second(first(x))`, in the place of one dense layer.

    Its methods take and give factors as `left (groups, rows, rank)` and
    `right (groups, rank, columns)`, whose product is the dense layer's weight, reshaped.
    """

    dense_type: ClassVar[Any]
    if TYPE_CHECKING:  # TorchScript would reject these annotations.
        first: Any
        second: Any
        _inherited: tuple[str, ...]
    bias_key = "second.bias"  # The bias's name in the state dict.
    transposed = False  # Whether the dense weight is (inputs, outputs).
    _inherited = ()  # The attributes that were taken over from the dense layer.
    _dense_dtype = torch.float32  # For reading factors whose quantizer records no dtype.
    __jit_unused_properties__ = ["bias", "weight", "weight_shape"]  # noqa: RUF012

    def __init__(self, rank: int, settings: dict[str, Any]) -> None:
        super().__init__()
        self.rank, self._settings = check_count("rank", rank, 1), settings
        self.__dict__.update(settings)  # Parent modules read these as they would the dense layer's.

    @classmethod
    def from_dense(cls, layer: Any, rank: int) -> Self:
        """The best approximation of this rank to a dense layer's weight.

        Args:
            layer: the dense layer, which is not changed.
            rank: the rank to keep, in each group of a convolution.

        Returns:
            A new layer with the settings, bias, dtype and device of `layer`.
        """
        if not cls.replaces(layer):
            raise TypeError(
                f"layer must be a {cls.dense_type.__name__}, got {type(layer).__name__}"
            )
        U, S, Vh = isvd(as_matrices(layer), check_count("rank", rank, 1))
        if isinstance(layer, nn.Embedding):  # Projecting the rows keeps a zero padding row zero.
            return cls.from_factors(layer, as_matrices(layer).to(Vh.dtype) @ Vh.mH, Vh)
        return cls.from_factors(layer, U * S[..., None, :], Vh)

    @classmethod
    def from_factors(cls, layer: Any, left: Tensor, right: Tensor, *, balance: bool = True) -> Self:
        """A layer whose weight is `left @ right`.

        Args:
            layer: a dense layer, whose settings, bias, dtype and device are copied.
            left: shape `(groups, rows, rank)`. The rows are the first dimension of `layer.weight`.
            right: shape `(groups, rank, columns)`. The columns are its other dimensions.
            balance: rescale and rotate the factors, keeping their product, so that they train and
                quantize well. With `False` they are stored as they are.

        Returns:
            A new layer.
        """
        left, right = balanced(left, right) if balance else (left, right)
        return cls.from_stored(layer, Factors(left, right))

    @classmethod
    @torch.inference_mode(False)  # Parameters made in inference mode could never be trained.
    def from_stored(cls, layer: Any, factors: Factors) -> Self:
        """A layer like `layer` that holds a copy of `factors`."""
        new, device = cls._like(layer, factors.rank), layer.weight.device
        for key, value in new.state_of(factors).items():
            dtype = torch.int32 if key == "order" else layer.weight.dtype
            value = torch.empty(value.shape, dtype=dtype, device=device).copy_(value.detach())
            _assign(new, key, value, layer.weight.requires_grad)
        if new.bias is not None:
            _assign(new, cls.bias_key, layer.bias.detach().clone(), layer.bias.requires_grad)
        # A model may keep settings of its own on a layer, and read them in its forward.
        new._inherited = tuple(sorted(x for x in vars(layer).keys() - dir(new) if x[0] != "_"))
        vars(new).update({name: vars(layer)[name] for name in new._inherited})
        new._dense_dtype = layer.weight.dtype
        return new.train(layer.training)

    def to_dense(self) -> Any:
        """A new `torch.nn` layer with the same outputs, whose weight is the factors' product."""
        bias = {} if self.dense_type is nn.Embedding else {"bias": self.bias is not None}
        layer = self.dense_type(**self._settings, **bias, device="meta")
        weight = self.stored().map(Tensor.detach).product().reshape(self.weight_shape)
        if self.transposed and self.dense_type is nn.Linear:
            weight = weight.T
        trained = self.first.weight.requires_grad or self.second.weight.requires_grad
        layer.weight = nn.Parameter(weight.contiguous(), trained)
        if self.bias is not None:
            layer.bias = nn.Parameter(self.bias.detach().clone(), self.bias.requires_grad)
        return layer.train(self.training)

    def dense_shell(self) -> Any:
        """A layer of the kind that this one replaced, with its bias and a weight without data."""
        if self.transposed and self.dense_type is nn.Linear:
            with torch.device("meta"):
                kind = importlib.import_module(_GPT_LINEAR[0]).Conv1D
                layer = kind(self._settings["out_features"], self._settings["in_features"])
        else:
            layer = self.dense_type(**self._settings, device="meta")
        if self.dense_type is not nn.Embedding:
            layer.bias = self.bias
        vars(layer).update({name: getattr(self, name) for name in self._inherited})
        return layer.train(self.training)

    def factors(self) -> tuple[Tensor, Tensor]:
        """`left (groups, rows, rank)` and `right (groups, rank, columns)` of the weight."""
        return self.stored().pair()

    def stored(self) -> Factors:
        """The factors, in the form in which they are held, but dequantized if need be."""
        return self.factors_in(*self._weights())

    def has_quantized_factors(self) -> bool:
        return is_quantized(self.first) or is_quantized(self.second)

    def factors_in(self, first: Tensor, second: Tensor) -> Factors:
        """The factors that a layer like this one holds in these two weights."""
        groups = self._settings.get("groups", 1)
        first, second = (x.flatten(1).unflatten(0, (groups, -1)) for x in (first, second))
        if self.dense_type is nn.Embedding:
            return Factors(first, second.mT)
        return Factors(first.mT, second.mT) if self.transposed else Factors(second, first)

    def state_of(self, factors: Factors) -> dict[str, Tensor]:
        """`factors` under the names, and in the shapes, that the state dict gives them."""
        second, first = factors.pair()
        if self.transposed:
            first, second = second if self.dense_type is nn.Embedding else second.mT, first.mT
        kernel = self._settings.get("kernel_size", ())
        return {
            "first.weight": first.flatten(0, 1).unflatten(1, (-1, *kernel)),
            "second.weight": second.flatten(0, 1).unflatten(1, (-1, *[1] * len(kernel))),
        }

    @property
    def weight(self) -> Tensor:
        """The dense weight, formed on each read, for parent modules that use it directly.

        Adding to it, copying into it or scaling it changes the factors, and their rank if need be.
        Any other write raises. Setting its `requires_grad` sets theirs.
        """
        return weight_view(self._access(), self.weight_shape)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        sizes = self._settings
        if self.dense_type is nn.Embedding:
            return sizes["num_embeddings"], sizes["embedding_dim"]
        if self.dense_type is nn.Linear:
            return (sizes["out_features"], sizes["in_features"])[:: -1 if self.transposed else 1]
        return sizes["out_channels"], sizes["in_channels"] // sizes["groups"], *sizes["kernel_size"]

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

    def _weights(self) -> tuple[Tensor, Tensor]:
        first, second = (plain_weight(x, self._dense_dtype) for x in (self.first, self.second))
        return first, second.to(first.dtype) if self.has_quantized_factors() else second

    def _access(self) -> FactorAccess:
        weights = (getattr(x, "weight", None) for x in (self.first, self.second))
        tensors = tuple(weight for weight in weights if isinstance(weight, Tensor))
        return FactorAccess(self.stored, self._store, tensors)

    def _store(self, factors: Factors) -> None:
        """Hold `factors`, which may be of another rank, in the same parameter objects."""
        if self.has_quantized_factors():
            raise RuntimeError(
                "this weight's factors are quantized, so it cannot be changed; to merge an "
                "adapter, load the model without quantization, merge, and quantize the result"
            )
        overwrite(self, self.state_of(factors))
        self.rank = factors.rank
        sized = self._like(self.dense_shell(), self.rank)
        for name in ("first", "second"):
            settings = vars(getattr(sized, name)).items()
            vars(getattr(self, name)).update({k: v for k, v in settings if type(v) is int})

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            check_assignment(value, self._access())
        elif name == "bias":
            path, _, name = self.bias_key.rpartition(".")
            setattr(self.get_submodule(path), name, value)
        else:
            is_4_bits = name == "second" and type(value).__name__ == "Linear4bit"
            if is_4_bits and is_misread_in_4_bits(self.rank):
                warn(
                    f"bitsandbytes computes 4-bit factors of rank {self.rank} wrongly on some "
                    f"CPUs; compress with multiple_of={BLOCK_4_BITS}"
                )
            super().__setattr__(name, value)


save_with_placeholders(Factored, lambda layer: {"weight": layer.rank})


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
    """`nn.Conv1d` as a convolution to `rank` channels in each group, then a pointwise one.

    It has the methods and the `weight` of `LowRankLinear`.

    Args:
        in_channels: the channels of the input.
        out_channels: the channels of the output.
        kernel_size: the size of the first convolution's kernel.
        rank: the channels between the two convolutions, in each group.
        stride, padding, dilation, groups, bias, padding_mode: as in `nn.Conv1d`.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps `(batch, in_channels, length)` to
        `(batch, out_channels, ...)`, with the sizes that `nn.Conv1d` gives.

    Example:
        >>> layer = LowRankConv1d.from_dense(nn.Conv1d(8, 16, 3), rank=4)
        >>> layer(torch.randn(2, 8, 10)).shape
        torch.Size([2, 16, 8])
    """

    dense_type = nn.Conv1d


class LowRankConv2d(_LowRankConv):
    """`nn.Conv2d` as a convolution to `rank` channels in each group, then a pointwise one.

    It has the methods and the `weight` of `LowRankLinear`.

    Args:
        in_channels: the channels of the input.
        out_channels: the channels of the output.
        kernel_size: the size of the first convolution's kernel.
        rank: the channels between the two convolutions, in each group.
        stride, padding, dilation, groups, bias, padding_mode: as in `nn.Conv2d`.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps `(batch, in_channels, height, width)` to
        `(batch, out_channels, ...)`, with the sizes that `nn.Conv2d` gives.

    Example:
        >>> layer = LowRankConv2d.from_dense(nn.Conv2d(8, 16, 3), rank=4)
        >>> layer(torch.randn(2, 8, 10, 10)).shape
        torch.Size([2, 16, 8, 8])
    """

    dense_type = nn.Conv2d


class LowRankConv3d(_LowRankConv):
    """`nn.Conv3d` as a convolution to `rank` channels in each group, then a pointwise one.

    It has the methods and the `weight` of `LowRankLinear`.

    Args:
        in_channels: the channels of the input.
        out_channels: the channels of the output.
        kernel_size: the size of the first convolution's kernel.
        rank: the channels between the two convolutions, in each group.
        stride, padding, dilation, groups, bias, padding_mode: as in `nn.Conv3d`.
        factory: `device` and `dtype`.

    Returns:
        A layer that maps `(batch, in_channels, depth, height, width)` to
        `(batch, out_channels, ...)`, with the sizes that `nn.Conv3d` gives.

    Example:
        >>> layer = LowRankConv3d.from_dense(nn.Conv3d(8, 16, 3), rank=4)
        >>> layer(torch.randn(2, 8, 5, 5, 5)).shape
        torch.Size([2, 16, 3, 3, 3])
    """

    dense_type = nn.Conv3d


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


def _assign(layer: nn.Module, key: str, value: Tensor, trained: bool) -> None:
    path, _, name = key.rpartition(".")
    value = value if name == "order" else nn.Parameter(value, trained)
    setattr(layer.get_submodule(path), name, value)


def factored_type(layer: nn.Module) -> type[Factored] | None:
    """The factored class that can replace `layer`, if there is one."""
    kinds = (LowRankLinear, LowRankConv1d, LowRankConv2d, LowRankConv3d, LowRankEmbedding)
    return next((kind for kind in kinds if kind.replaces(layer)), None)


def _is_gpt_linear(layer: nn.Module) -> bool:
    """Whether this is transformers' `Conv1D`: a linear layer that stores its weight transposed."""
    names = ((kind.__module__, kind.__name__) for kind in type(layer).__mro__)
    return _GPT_LINEAR in names


def is_transposed(layer: nn.Module) -> bool:
    """Whether a dense layer's weight is stored as (inputs, outputs)."""
    return isinstance(layer, nn.Embedding) or _is_gpt_linear(layer)


def as_matrices(layer: Any) -> Tensor:
    """A dense layer's weight as `(groups, rows, columns)`, detached."""
    return layer.weight.detach().flatten(1).unflatten(0, (getattr(layer, "groups", 1), -1))


def _conv_settings(layer: Any) -> dict[str, Any]:
    names = "in_channels out_channels kernel_size stride padding dilation groups padding_mode"
    return {name: getattr(layer, name) for name in names.split()}
