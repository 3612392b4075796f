"""What `.weight` gives when the weight is stored as factors.

It is the product of the factors, and a write to a product would be lost. So it is a tensor subclass
that passes a write on to the factors, or raises.
"""

import contextlib
import contextvars
import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._linalg.precision import doubled_dtype, full_precision, working_dtype
from .._torch_private import PARAMETER_FLAG
from ._factors import Factors, balanced, pivoted

READ_ONLY = (
    "this weight is stored as factors, so it can only be added to or copied into as a whole; "
    "call torch_isvd.decompress(model) before any other change"
)

_LAZY = contextvars.ContextVar("lazy_weights", default=False)
_DESCRIPTIONS = {"shape", "dtype", "device", "ndim", "requires_grad", "layout", "is_meta"}
_DESCRIPTIONS |= {"is_cuda", "size", "dim", "numel", "is_floating_point", "element_size", "__len__"}
_SIGNS = {"add_": 1, "__iadd__": 1, "sub_": -1, "__isub__": -1}
_WRITERS = {"__setitem__", "__set__", "__imul__", "__itruediv__", "__idiv__", "__ipow__", *_SIGNS}
_WRITERS |= {"__ifloordiv__", "__imod__"}
_ROUNDING = 0.4  # Rounding twice changes a tensor by about 0.3 eps of its norm.


@dataclass(frozen=True)
class Source:
    """How to read and write the factors behind a weight."""

    read: Callable[[], Factors]
    write: Callable[[Factors], None]


@contextlib.contextmanager
def lazy_weights() -> Iterator[None]:
    """In this block a product is formed only for operations that cannot use the factors."""
    token = _LAZY.set(True)
    try:
        yield
    finally:
        _LAZY.reset(token)


def weight_view(source: Source, shape: tuple[int, ...]) -> Tensor:
    factors = source.read()
    if torch.compiler.is_compiling():
        return factors.product().reshape(shape)
    if _LAZY.get():
        return _lazy(factors, shape, source)
    return _guarded(factors.product().reshape(shape), source)


class WeightView(nn.Parameter):
    """A factored weight, or a view of one. Its base class lets it compare with a dense weight."""

    source: Source | None = None  # Only if this is the whole weight, and so can be written.
    factors: Factors | None = None  # Only if the product has not been formed.
    is_stored: Source | None = None  # Where a write through this view has been stored.
    _is_hf_initialized = True  # Tells transformers not to fill it at random after loading.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        name = func.__self__.__name__ if name == "__get__" else name
        sets_flag = name == "__set__" and func.__self__.__name__ != "data"
        if name in _DESCRIPTIONS or name == "requires_grad_" or sets_flag:
            return super().__torch_function__(func, (cls,), args, kwargs)
        written = [kwargs.get("out"), kwargs.get("tensor")]  # The latter is nn.init's argument.
        if name in _WRITERS or (name.endswith("_") and not name.endswith("__")):
            written += args[:1]
        if any(True for _ in _views(written)):
            return _write(func, name, args, kwargs)
        if not kwargs and (result := _from_factors(name, *args)) is not None:
            return result
        formed: list[Tensor] = []
        result = func(*_formed(args, formed), **_formed(kwargs, formed))
        if name in ("numpy", "__array__"):
            result.flags.writeable = False
        whole = name in ("data", "detach") and isinstance(args[0], WeightView)
        return _guard_aliases(result, formed, args[0].source if whole else None)

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == PARAMETER_FLAG and self.factors is None
        ):  # nn.Parameter(view) is a tensor of its own.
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


def _guarded(tensor: Tensor, source: Source | None) -> WeightView:
    view = tensor.as_subclass(WeightView)
    view.source = source
    return view


def _lazy(factors: Factors, shape: tuple[int, ...], source: Source | None = None) -> Tensor:
    # Code that bypasses __torch_function__ gets NaN, as value and gradient, never a wrong number.
    view = _guarded((factors.right[0, 0, 0] * torch.nan).expand(shape), source)
    view.factors = factors
    return view


def _views(value: Any) -> Iterator[WeightView]:
    if isinstance(value, WeightView):
        yield value
    elif isinstance(value, (list, tuple)):
        for part in value:
            yield from _views(part)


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


def _guard_aliases(result: Any, formed: list[Tensor], source: Source | None) -> Any:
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
def _write(func: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Add to the weight or copy into it, and store the result at the rank that it needs."""
    assigns = name == "__set__" and func.__self__.__name__ == "data"
    source: Any = getattr(args[0], "source", None) if len(args) >= 2 else None
    if source is None or not (assigns or name == "copy_" or name in _SIGNS):
        raise RuntimeError(READ_ONLY)
    view, old = args[0], source.read()
    if old.right.is_meta:
        raise RuntimeError("this weight's factors are offloaded or have no data to change")
    value = torch.as_tensor(_formed(args[1], []), device=view.device)
    if assigns and value.shape != view.shape:
        raise RuntimeError(READ_ONLY)
    # `weight.data += x` ends by assigning the tensor that it has just added to.
    if not (getattr(args[1], "is_stored", None) is source and assigns):
        dtype = doubled_dtype(view.dtype, view.device) if view.itemsize > 2 else None
        dtype = dtype or working_dtype(view.dtype)
        value = value.to(dtype).expand(view.shape).reshape(old.shape)
        if not value.isfinite().all():
            raise ValueError("a factored weight cannot hold NaN or inf")
        noise = _ROUNDING * torch.finfo(view.dtype).eps
        with full_precision(view.device):
            if name in _SIGNS:
                change = _SIGNS[name] * kwargs.get("alpha", 1) * value
                value = old.map(lambda factor: factor.to(dtype)).product() + change
                source.write(_refactored(value, noise * change.norm(), old))
            else:
                source.write(_refactored(value, noise * value.norm(), old))
    if view.factors is None:
        view.as_subclass(Tensor).detach().copy_(source.read().product().reshape(view.shape))
    else:
        view.factors = source.read()
    view.is_stored = source
    return view


def _refactored(matrices: Tensor, noise: Tensor, old: Factors) -> Factors:
    """Factors of `matrices` in the form of `old`, dropping no more than rounding `noise`."""
    _, values, right = torch.linalg.svd(matrices, full_matrices=False)
    # The sums in a product of factors leave a few eps of the precision that they were taken in.
    floor = 4 * torch.finfo(working_dtype(old.right.dtype)).eps * matrices.norm()
    tails = values.square().sum(0).flip(0).cumsum(0).sqrt()
    right = right[:, : max(int((tails > noise + floor).sum()), 1)]
    left = matrices @ right.mH  # Projecting the rows keeps a zero padding row zero.
    if old.order is not None:
        return pivoted(left, right, by_columns=old.by_columns)
    if left.numel() + right.numel() > matrices.numel():
        warnings.warn(
            f"a write raised a factored weight's rank from {old.rank} to {right.shape[1]}, so it "
            "is now larger than a dense one; torch_isvd.decompress(model) makes it dense",
            stacklevel=2,
        )
    return Factors(*balanced(left, right))
