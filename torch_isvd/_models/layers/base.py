"""What all factored layers share: their factors, their `weight`, and the way to and from dense."""

import importlib
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..._op.api import isvd
from ..._support.checks import check_count
from ..._support.precision import full_precision
from ..report import warn
from .factored_parameters import overwrite
from .factors import Factors, balanced
from .placeholders import save_with_placeholders
from .quantized import BLOCK_4_BITS, is_misread_in_4_bits, is_quantized, plain_weight
from .weight_view import FactorAccess, check_assignment, weight_view

GPT_LINEAR = ("transformers.pytorch_utils", "Conv1D")  # Its module and its name.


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
        U, S, Vh = isvd(_as_matrices(layer), check_count("rank", rank, 1))
        if isinstance(layer, nn.Embedding):  # Projecting the rows keeps a zero padding row zero.
            return cls.from_factors(layer, _as_matrices(layer).to(Vh.dtype) @ Vh.mH, Vh)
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
        weight = self.dense_parameter()
        if self.transposed and self.dense_type is nn.Linear:
            weight = nn.Parameter(weight.detach().T.contiguous(), weight.requires_grad)
        layer.weight = weight
        if self.bias is not None:
            layer.bias = nn.Parameter(self.bias.detach().clone(), self.bias.requires_grad)
        return layer.train(self.training)

    def dense_parameter(self) -> nn.Parameter:
        """The factors' product as a new parameter, which is trained if either of them is."""
        factors = self.stored().map(Tensor.detach)
        with full_precision(factors.right.device):
            weight = factors.product().reshape(self.weight_shape)
        trained = any(factor.requires_grad for factor in self._access().parameters)
        return nn.Parameter(weight.contiguous(), trained)

    def dense_shell(self) -> Any:
        """A layer of the kind that this one replaced, with its bias and a weight without data."""
        if self.transposed and self.dense_type is nn.Linear:
            with torch.device("meta"):
                kind = importlib.import_module(GPT_LINEAR[0]).Conv1D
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
        bias = self.second.bias
        if isinstance(bias, MethodType):  # torch.ao's quantized layers pack it with the weight.
            bias = bias()
            return None if bias is None else nn.Parameter(bias.detach(), requires_grad=False)
        return bias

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


def _assign(layer: nn.Module, key: str, value: Tensor, trained: bool) -> None:
    path, _, name = key.rpartition(".")
    value = value if name == "order" else nn.Parameter(value, trained)
    setattr(layer.get_submodule(path), name, value)


def _as_matrices(layer: Any) -> Tensor:
    """A dense layer's weight as `(groups, rows, columns)`, detached."""
    return layer.weight.detach().flatten(1).unflatten(0, (getattr(layer, "groups", 1), -1))
