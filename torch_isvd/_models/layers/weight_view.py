"""What `.weight` gives when the weight is stored as factors.

It is the product of the factors, and a write to a product would be lost. So it is a tensor subclass
that passes a write on to the factors, or raises.

Inside the `forward` of a module with factored parameters it is lazy: matrix products and lookups
use the factors, and anything else forms the product. That includes code that bypasses
`__torch_function__`, such as TorchScript and the gradient of a custom `autograd.Function`.
"""

import contextlib
import contextvars
import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn import functional

from ..._support.precision import doubled_dtype, working_dtype
from ..._support.torch_private import PARAMETER_FLAG, is_transforming
from .factors import Factors
from .rewriting import added, replaced, scaled

READ_ONLY = (
    "this weight is stored as factors, so it can only be added to, copied into or scaled by a "
    "number, as a whole; call torch_isvd.decompress(model) before any other change"
)
_NO_GRADIENT = (
    "this weight is formed from its factors on each read, so it never gets a gradient of its own; "
    "use the layer's parameters(), or call torch_isvd.decompress(model)"
)

_LAZY = contextvars.ContextVar("lazy_weights", default=False)
_DESCRIPTIONS = {"shape", "dtype", "device", "ndim", "requires_grad", "layout", "is_meta"}
_DESCRIPTIONS |= {"is_cuda", "size", "dim", "numel", "is_floating_point", "element_size", "__len__"}
_GRADIENT_READERS = {"retain_grad", "register_hook", "register_post_accumulate_grad_hook"}
_SIGNS = {"add_": 1, "__iadd__": 1, "sub_": -1, "__isub__": -1}
_POWERS = {"mul_": 1, "__imul__": 1, "div_": -1, "__itruediv__": -1, "__idiv__": -1}
_WRITERS = {"__setitem__", "__set__", "__ipow__", "__ifloordiv__", "__imod__", *_SIGNS, *_POWERS}


@dataclass(frozen=True)
class FactorAccess:
    """How to read and write the factors behind a weight."""

    read: Callable[[], Factors]
    write: Callable[[Factors], None]
    parameters: tuple[Tensor, ...]
    """The parameters that hold the factors."""


@contextlib.contextmanager
def lazy_weights() -> Iterator[None]:
    """In this block a product is formed only for operations that cannot use the factors."""
    token = _LAZY.set(True)
    try:
        yield
    finally:
        _LAZY.reset(token)


def weight_view(source: FactorAccess, shape: tuple[int, ...]) -> Tensor:
    """The dense weight of this shape, as a tensor whose writes go to `source`."""
    factors = source.read()
    if torch.compiler.is_compiling():
        return factors.product().reshape(shape)
    if _LAZY.get():
        view = _lazy(factors, shape, source)
    else:
        view = _guarded(factors.product().reshape(shape), source)
    view.stands_for = source.parameters
    return view


def check_assignment(value: Any, source: FactorAccess) -> None:
    """Raise unless `layer.weight = value` is only the last step of `layer.weight += change`."""
    written = value.stored_in if isinstance(value, WeightView) else None
    if written is None or written.parameters[0] is not source.parameters[0]:
        raise AttributeError(READ_ONLY)


class WeightView(nn.Parameter):
    """A factored weight, or a view of one.

    It is a parameter only because `torch.testing` compares no tensors of unrelated classes.
    """

    source: FactorAccess | None = None  # Only if this is the whole weight, and so can be written.
    factors: Factors | None = None  # Only if the product has not been formed.
    stands_for: tuple[Tensor, ...] = ()  # What `requires_grad` is set on; nothing once detached.
    stored_in: FactorAccess | None = None  # Where a write through this view has been stored.
    _is_hf_initialized = True  # Tells transformers not to fill it at random after loading.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").partition(".")[0]  # An overload's is "add_.Tensor".
        attribute = func.__self__.__name__ if name in ("__get__", "__set__") else None
        name = attribute if name == "__get__" and attribute else name
        sets_flag = name == "requires_grad_" or (name == "__set__" and attribute != "data")
        if sets_flag and attribute in (None, "requires_grad") and args[0].stands_for:
            for parameter in args[0].stands_for:
                parameter.requires_grad_(*args[1:], **kwargs)
            return args[0]
        if name == "is_leaf" and args[0].stands_for:
            return False  # So an optimiser refuses it, where it would otherwise train nothing.
        if name in _GRADIENT_READERS and args[0].stands_for:
            raise RuntimeError(_NO_GRADIENT)
        if name in _DESCRIPTIONS or sets_flag:
            return super().__torch_function__(func, (cls,), args, kwargs)
        if any(True for _ in _views(_written(name, args, kwargs))):
            return _write(name, args, kwargs)
        if name == "embedding" and len(args) == 2 and _is_lazy_matrices(args[1]):
            left, right = args[1].factors.pair()
            return func(args[0], left[0], **kwargs) @ right[0]
        if not kwargs and (result := _from_factors(name, *args)) is not None:
            return result
        formed: list[Tensor] = []
        result = func(*_formed(args, formed), **_formed(kwargs, formed))
        if name in ("numpy", "__array__"):
            result.flags.writeable = False
        if name == "data_ptr":  # A kernel will read this address, so the product must stay alive.
            vars(args[0]).setdefault("addressed", []).extend(formed)
        is_same = name in ("data", "detach") or any(result is tensor for tensor in formed[:1])
        whole = is_same and bool(args) and isinstance(args[0], WeightView)
        return _guard_aliases(result, formed, args[0].source if whole else None)

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Parameter(view) sets this flag, and is a tensor of its own from then on.
        if name == PARAMETER_FLAG and self.factors is None:
            vars(self).clear()
            self.__class__ = nn.Parameter  # type: ignore[assignment]
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(_formed(self, []))

    def __deepcopy__(self, memo: Any) -> Tensor:  # type: ignore[override]
        return copy.deepcopy(_formed(self, []).detach(), memo)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _formed(self, []).detach().__reduce_ex__(protocol)


class _LazyWeight(WeightView):
    """A weight whose product has not been formed. Its own memory is a single NaN."""

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        if any(True for _ in _views(_written(func.__name__.partition(".")[0], args, kwargs))):
            raise RuntimeError(READ_ONLY)
        return func(*_formed(args, []), **_formed(kwargs, []))


class _LazyProduct(torch.autograd.Function):
    """Makes a lazy weight, and passes any gradient that it gets on to the factors."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, factors: Factors, shape: Any) -> Tensor:
        ctx.factors = factors
        return _LazyWeight(right.new_full((), torch.nan).expand(shape), requires_grad=False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        factors, needs = ctx.factors, ctx.needs_input_grad
        is_recorded = torch.is_grad_enabled()
        with torch.enable_grad():
            # Differentiating by views keeps the factors' own hooks from running twice.
            pair = [factor.view_as(factor) for factor in (factors.left, factors.right)]
            product = replace(factors, left=pair[0], right=pair[1]).product()
        wanted = list(itertools.compress(pair, needs))
        gradient = gradient.reshape(product.shape)
        found = iter(torch.autograd.grad(product, wanted, gradient, create_graph=is_recorded))
        return tuple(next(found) if is_needed else None for is_needed in needs)


def _guarded(tensor: Tensor, source: FactorAccess | None) -> WeightView:
    view = tensor.as_subclass(WeightView)
    view.source = source
    return view


def _lazy(
    factors: Factors, shape: tuple[int, ...], source: FactorAccess | None = None
) -> WeightView:
    pair = factors.left, factors.right
    has_tangent = any(forward_ad.unpack_dual(factor).tangent is not None for factor in pair)
    # Forward mode, `torch.func` and TorchScript's tracer cannot follow a lazy weight.
    if has_tangent or is_transforming() or torch.jit.is_tracing():  # type: ignore[attr-defined]
        return _guarded(factors.product().reshape(shape), source)
    view = _LazyProduct.apply(*pair, factors, shape)
    view.source, view.factors = source, factors
    return view


def _views(value: Any) -> Iterator[WeightView]:
    if isinstance(value, WeightView):
        yield value
    elif isinstance(value, (list, tuple)):
        for part in value:
            yield from _views(part)


def _written(name: str, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that an operation changes in place."""
    written = [kwargs.get("out"), kwargs.get("tensor")]  # The latter is nn.init's argument.
    if name in _WRITERS or kwargs.get("inplace") or (name.endswith("_") and name[-2:] != "__"):
        written += args[:1]
    if kwargs.get("max_norm") is not None:  # An embedding then rescales the rows that it reads.
        written += args[1:2]
    return written


def _formed(value: Any, found: list[Tensor]) -> Any:
    """`value` with plain tensors for its views, which are also appended to `found`."""
    if isinstance(value, WeightView):
        lazy = value.factors
        found.append(lazy.product().reshape(value.shape) if lazy else value.as_subclass(Tensor))
        return found[-1]
    if type(value) in (list, tuple):
        return type(value)(_formed(part, found) for part in value)
    if isinstance(value, dict):
        return {key: _formed(part, found) for key, part in value.items()}
    return value


def _guard_aliases(result: Any, formed: list[Tensor], source: FactorAccess | None) -> Any:
    if type(result) in (list, tuple):
        return type(result)(_guard_aliases(part, formed, None) for part in result)
    if type(result) is Tensor and result.layout == torch.strided and not result.is_nested:
        with contextlib.suppress(NotImplementedError):  # Under vmap, tensors have no storage.
            if any(result.untyped_storage() is other.untyped_storage() for other in formed):
                return _guarded(result, source)
    return result


def _from_factors(name: str, first: Any = None, second: Any = None, *rest: Any) -> Tensor | None:
    """The result of an operation that needs no product; `None` for any other."""
    if _is_lazy_matrices(first):
        if name in ("T", "t", "mT") and (first.ndim == 2 or name == "mT"):
            left, right = first.factors.pair()
            return _lazy(Factors(right.mT, left.mT), (*first.shape[:-2], *first.shape[:-3:-1]))
        if name == "__getitem__" and first.ndim == 3 and _is_index(second):
            return _lazy(first.factors.group(int(second)), first.shape[1:])
    if not _is_lazy_matrices(second) or isinstance(first, WeightView):
        return None
    if name not in ("linear", "matmul", "__matmul__", "bmm"):
        return None
    left, right = (factor[0] if second.ndim == 2 else factor for factor in second.factors.pair())
    if name == "linear":
        return functional.linear(functional.linear(first, right), left, *rest)
    return first @ left @ right if first.ndim >= second.ndim else None


def _is_lazy_matrices(value: Any) -> bool:
    """Whether `value` is unformed and has the shape of its factors' product."""
    if not isinstance(value, WeightView) or value.factors is None:
        return False
    return value.factors.shape in (tuple(value.shape), (1, *value.shape))


def _is_index(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.ndim == 0 and value.dtype in (torch.int32, torch.int64)
    return type(value) is int


@torch.no_grad()
def _write(name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """Pass a write to the whole weight on to its factors, and bring the view up to date."""
    source: Any = getattr(args[0], "source", None) if len(args) >= 2 else None
    if source is None or kwargs.keys() - {"alpha", "non_blocking"}:
        raise RuntimeError(READ_ONLY)
    view, old = args[0], source.read()
    if old.right.is_meta:
        raise RuntimeError("this weight's factors are offloaded or have no data to change")
    value = _formed(args[1], [])
    if name in _POWERS and getattr(value, "ndim", 0) == 0:
        source.write(scaled(old, value if _POWERS[name] > 0 else 1 / value))
    elif name in _SIGNS:
        sign = _SIGNS[name] * kwargs.get("alpha", 1)
        source.write(added(old, sign * _as_matrices(value, view, old)))
    elif name == "copy_" or (name == "__set__" and value.shape == view.shape):
        # `weight.data += x` ends by assigning the tensor that it has just added to.
        if name == "copy_" or getattr(args[1], "stored_in", None) is not source:
            source.write(replaced(old, _as_matrices(value, view, old)))
    else:
        raise RuntimeError(READ_ONLY)
    if view.factors is None:
        view.as_subclass(Tensor).detach().copy_(source.read().product().reshape(view.shape))
    else:
        view.factors = source.read()
    view.stored_in = source
    return view


def _as_matrices(value: Any, view: WeightView, old: Factors) -> Tensor:
    """`value` in the shape of the factors' product, and in a higher precision than theirs."""
    dtype = doubled_dtype(view.dtype, view.device) if view.element_size() > 2 else None
    value = torch.as_tensor(value, dtype=dtype or working_dtype(view.dtype), device=view.device)
    return value.expand(view.shape).reshape(old.shape)
