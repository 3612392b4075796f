"""A batch of matrices as the solvers see it: a shape and two products."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._kernels.lanczos_calls import Entries
from .._linalg.arrays import Array
from .._linalg.blocks import magnitude


class Matrix(ABC):
    """`batch` matrices of `rows` x `columns`. Products take and return blocks.

    A block's first dimension is `batch`, or 1 when the whole batch shares it. A product is a fresh
    tensor, which the caller may overwrite.
    """

    in_memory = False
    """Whether a pass over the matrix is cheap, so that many narrow products beat few wide ones."""

    wants_gradient = False
    """Whether products have shown that a derivative may be asked for. Only operators need that."""

    rounding: float | None = None
    """What `squared` may lose, relatively, if that is more than its dtype does."""

    eps: float | None = None
    """The rounding unit of every product, if that is not its dtype's."""

    def __init__(self, shape: tuple[int, int, int], dtype: torch.dtype, device: torch.device):
        self.shape = shape
        self.batch, self.rows, self.columns = shape
        self.dtype = dtype
        self.device = device

    @abstractmethod
    def left(self, block: Tensor) -> Tensor:
        """`block @ A`: from `(b, w, rows)` to `(batch, w, columns)`."""

    @abstractmethod
    def right(self, block: Tensor) -> Tensor:
        """`block @ Aᴴ`: from `(b, w, columns)` to `(batch, w, rows)`."""

    def plain_left(self, block: Tensor) -> Tensor:
        """`left` for a check, without our kernels where that is possible."""
        return self.left(block)

    def plain_right(self, block: Tensor) -> Tensor:
        """The same for `right`."""
        return self.right(block)

    def squared(self, block: Tensor, scale: Tensor, image: Tensor | None = None) -> Tensor:
        """`block @ A @ Aᴴ / scale²`, divided at each step so that nothing overflows.

        `image`, if given, receives `block @ A / scale`.
        """
        between = self.left(block).div_(scale)
        if image is not None:
            image.copy_(between)
        return self.right(between).div_(scale)

    def entries_for(self, block: Tensor) -> Entries | None:
        """The matrix itself, if one call of a kernel would take `squared` of this block."""
        return None

    def adjoint(self) -> "Matrix":
        return _Adjoint(self)

    def take_columns(self, index: Tensor) -> Tensor:
        """The columns at `index`, as a block."""
        picker = torch.zeros(1, len(index), self.columns, dtype=self.dtype, device=self.device)
        return self.right(picker.scatter_(-1, index[None, :, None], 1))

    def agree(self, number: Tensor | int) -> int:
        """The largest of `number` over the processes that share the work.

        Every decision about which product comes next goes through here, so none can hang.
        """
        return int(number)

    def anywhere(self, condition: Array) -> bool:
        """Whether `condition` holds for any matrix."""
        return self.agree(int(condition.any())) > 0

    @property
    def replicas(self) -> tuple[int, int]:
        """This process's index among those that hold the whole matrix, and their number."""
        return 0, 1

    def gather_sketches(self, sketches: Tensor) -> Tensor:
        """Join what each replica made, along dimension 1."""
        return sketches


class ImplicitMatrix(Matrix):
    """Input that is known by its products alone. It gets values and first derivatives."""

    batch_shape: tuple[int, ...] = ()

    def leaves(self, U: Tensor, V: Tensor) -> tuple[Tensor, ...]:
        """The tensors that autograd should reach, given the `(batch, ·, k)` singular vectors."""
        return ()

    def gradients(
        self, U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
    ) -> tuple[Tensor, ...]:
        """The gradients of `leaves`, given that A's is `left Vᴴ + U rightᴴ`."""
        return ()


def gradient_factors(
    U: Tensor, V: Tensor, left: Tensor, right: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`F, H` with `F Hᴴ = left Vᴴ + U rightᴴ`."""
    if right is None:
        return left, V
    return torch.cat([left, U], dim=-1), torch.cat([V, right], dim=-1)


class Wrapped(Matrix):
    """A matrix defined in terms of another one."""

    def __init__(self, inner: Matrix, shape: tuple[int, int, int] | None = None) -> None:
        super().__init__(shape or inner.shape, inner.dtype, inner.device)
        self.inner, self.in_memory, self.rounding = inner, inner.in_memory, inner.rounding
        self.eps = inner.eps

    @property
    def wants_gradient(self) -> bool:  # type: ignore[override]
        return self.inner.wants_gradient

    def agree(self, number: Tensor | int) -> int:
        return self.inner.agree(number)

    @property
    def replicas(self) -> tuple[int, int]:
        return self.inner.replicas

    def gather_sketches(self, sketches: Tensor) -> Tensor:
        return self.inner.gather_sketches(sketches)


class _Adjoint(Wrapped):
    def __init__(self, inner: Matrix) -> None:
        super().__init__(inner, (inner.batch, inner.columns, inner.rows))

    def left(self, block: Tensor) -> Tensor:
        return self.inner.right(block)

    def right(self, block: Tensor) -> Tensor:
        return self.inner.left(block)


class Scaled(Wrapped):
    """`A / scale`, with each matrix's scale near its size, so that squares stay in range.

    Unless given, the scale comes from the first product, whose block must have random rows. That
    costs no pass over A, and turns a matrix that holds NaN or inf into all NaN.
    """

    def __init__(self, inner: Matrix, scale: Tensor | None = None) -> None:
        super().__init__(inner)
        self._scale = scale

    @property
    def scale(self) -> Tensor:
        """`(batch, 1, 1)`."""
        assert self._scale is not None
        return self._scale

    def _divide(self, product: Tensor) -> Tensor:
        if self._scale is None:
            size = magnitude(product, (-2, -1))
            if self.replicas[1] > 1:  # They draw different sketches, and must agree on the scale.
                size = self.gather_sketches(size).amax(1, keepdim=True)
            self._scale = size.nan_to_num(torch.nan, torch.nan)
        return product.div_(self.scale)

    def left(self, block: Tensor) -> Tensor:
        return self._divide(self.inner.left(block))

    def right(self, block: Tensor) -> Tensor:
        return self._divide(self.inner.right(block))

    def times_gram(self, block: Tensor, image: Tensor | None = None) -> Tensor:
        """`block @ G`, where `G = A Aᴴ` for the scaled A. `image` receives `block @ A`."""
        return self.inner.squared(block, self.scale, image)

    def take_columns(self, index: Tensor) -> Tensor:
        return self._divide(self.inner.take_columns(index))
