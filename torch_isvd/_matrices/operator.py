"""Matrices given by their products."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._linalg.blocks import magnitude
from .._linalg.context import Context
from .._support.checks import check_count, check_dtype
from .._support.precision import working_dtype
from .base import ImplicitMatrix

_PROBES = 3  # Random vectors on each side. Their 9 pairs measure a mismatch to about a third.
_MISMATCH = 1e-3  # Relative to A's norm. A tenth of the accuracy promised for the values.
_ROUNDING_MARGIN = 10  # A mismatch within this multiple of the products' own noise is that noise.


class Operator:
    """A matrix that is never formed. Gradients reach whatever tensors its two functions use.

    Args:
        shape: `(*, m, n)`.
        matmul: `X -> A X`, from `(*, n, w)` to `(*, m, w)`, for any width w.
        rmatmul: `Y -> Aᴴ Y`, from `(*, m, w)` to `(*, n, w)`.
        dtype: what both functions take and return.
        device: where they take and return it; the default device if `None`.

    Example:
        >>> from torch_isvd import isvdvals
        >>> d = 1 / torch.arange(1.0, 1001.0)[:, None]
        >>> A = Operator((1000, 1000), lambda X: d * X, lambda Y: d * Y, dtype=d.dtype)
        >>> isvdvals(A, 2)
        tensor([1.0000, 0.5000])
    """

    def __init__(
        self,
        shape: Sequence[int],
        matmul: Callable[[Tensor], Tensor],
        rmatmul: Callable[[Tensor], Tensor],
        *,
        dtype: torch.dtype,
        device: torch.device | str | None = None,
    ) -> None:
        if not isinstance(shape, Sequence) or len(shape) < 2:
            raise ValueError(f"shape must be (m, n) or (*batch, m, n), got {shape!r}")
        for name, function in (("matmul", matmul), ("rmatmul", rmatmul)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        check_dtype("an Operator", dtype)
        self.shape = torch.Size(check_count("each size in shape", size) for size in shape)
        self.matmul, self.rmatmul = matmul, rmatmul
        self.dtype = dtype
        self.device = torch.empty(0, device=device).device

    def __repr__(self) -> str:
        return f"Operator(shape={tuple(self.shape)}, dtype={self.dtype}, device={self.device})"


class OperatorMatrix(ImplicitMatrix):
    """An `Operator` with its results checked. `strict` makes a non-finite product an error."""

    def __init__(self, operator: Operator, *, strict: bool) -> None:
        shape = operator.shape
        self.batch_shape = tuple(shape[:-2])
        flat = (shape[:-2].numel(), shape[-2], shape[-1])
        super().__init__(flat, working_dtype(operator.dtype), operator.device)
        self._operator, self._strict = operator, strict
        self.eps = torch.finfo(operator.dtype).eps
        self._watching = torch.is_grad_enabled()
        self._probes: dict[str, tuple[Tensor, Tensor]] = {}  # Random rows, and their products.

    def left(self, block: Tensor) -> Tensor:
        return self._product("rmatmul", block)

    def right(self, block: Tensor) -> Tensor:
        return self._product("matmul", block)

    def leaves(self, U: Tensor, V: Tensor) -> tuple[Tensor, ...]:
        # The derivative sees a change in A only through dA V and dAᴴ U.
        self._watching = self._strict = False  # A NaN cotangent is not the operator's fault.
        if not self.wants_gradient:
            return ()
        return self._call("matmul", V), self._call("rmatmul", U)

    def gradients(
        self, U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
    ) -> tuple[Tensor, ...]:
        return left, torch.zeros_like(V) if right is None else right

    def _product(self, name: str, block: Tensor) -> Tensor:
        if name in self._probes:
            return self._checked_product(name, block)
        # The probes ride along with each side's first product, so they cost no pass over A.
        context = Context(-1 - len(self._probes), self.device)
        probes = context.gaussian(_PROBES, block.shape[-1], self.dtype)
        both = torch.cat([block, probes.expand(len(block), -1, -1)], dim=1)
        product = self._checked_product(name, both)
        self._probes[name] = probes, product[:, -_PROBES:].clone()
        if len(self._probes) == 2:
            self._require_adjoint()
        return product[:, :-_PROBES].contiguous()

    def _require_adjoint(self) -> None:
        """Compare `⟨y, A x⟩` with `⟨Aᴴ y, x⟩`. A non-finite matrix passes, to be reported later."""
        (x, Ax), (y, Ahy) = self._probes["matmul"], self._probes["rmatmul"]
        unit = torch.maximum(magnitude(Ax, (-2, -1)), magnitude(Ahy, (-2, -1)))
        forward, back = (Ax / unit) @ y.mH, x @ (Ahy / unit).mH
        norm = torch.linalg.matrix_norm
        mismatch, size = norm(forward - back), torch.maximum(norm(forward), norm(back))
        if not (mismatch > _MISMATCH * size).any():
            return
        # The functions may work in low precision, or subtract nearly equal terms. Scaling their
        # input changes nothing but that noise, and so measures it.
        noise = torch.zeros_like(size)
        for name, given, other in ("matmul", x, y), ("rmatmul", y, x):
            change = 3 * self._checked_product(name, given / 3) - self._checked_product(name, given)
            noise += norm(change / unit @ other.mH)
        wrong = mismatch > _MISMATCH * size + _ROUNDING_MARGIN * noise
        if wrong.any():
            raise ValueError(
                "the operator's two products are not adjoint: ⟨y, A x⟩ and ⟨Aᴴ y, x⟩ differ by "
                f"{float((mismatch / size)[wrong].max()):.1%} for random x and y; rmatmul (or "
                "rmatvec) must apply the conjugate transpose, and both must treat columns alone"
            )

    def _checked_product(self, name: str, block: Tensor) -> Tensor:
        # Only running them shows whether the functions use a tensor that wants a gradient.
        with torch.set_grad_enabled(self._watching and not self.wants_gradient):
            result = self._call(name, block.mH.expand(self.batch, -1, -1))
        if forward_ad.unpack_dual(result).tangent is not None:
            raise NotImplementedError("an Operator has no forward-mode derivative; use backward")
        self.wants_gradient |= result.requires_grad
        if self._strict and not result.isfinite().all() and block.isfinite().all():
            raise ValueError(f"the Operator's {name} returned non-finite values (NaN or inf)")
        return result.detach().mH.clone()  # The function may keep what it returned.

    def _call(self, name: str, columns: Tensor) -> Tensor:
        operator, width = self._operator, columns.shape[-1]
        # A copy, because the function may write to its argument or return it.
        given = columns.to(operator.dtype, memory_format=torch.contiguous_format, copy=True)
        given = given.resolve_conj().view(*self.batch_shape, -1, width)
        result = getattr(operator, name)(given)
        length = self.rows if name == "matmul" else self.columns
        expected = (*self.batch_shape, length, width)
        what = f"the Operator's {name} returned"
        if not isinstance(result, Tensor):
            raise TypeError(f"{what} {type(result).__name__}, not a tensor")
        if result.shape != expected:
            raise ValueError(
                f"{what} shape {tuple(result.shape)} for an input of shape {tuple(given.shape)}; "
                f"expected {expected}"
            )
        if result.dtype != operator.dtype:
            raise TypeError(f"{what} dtype {result.dtype}; expected {operator.dtype}")
        if result.device != self.device:
            raise ValueError(f"{what} a tensor on {result.device}; expected {self.device}")
        return result.to(self.dtype).reshape(self.batch, length, width)
