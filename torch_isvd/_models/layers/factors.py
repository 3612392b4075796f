"""The two ways to store a low-rank weight: as two factors, or by its pivot rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._support import devices
from ..._support.precision import full_precision, working_dtype

# Large coefficients magnify rounding, so pivots are exchanged until none exceeds this. Each
# exchange is a pass over the coefficients, and the first few gain nearly everything.
_LARGEST_COEFFICIENT = 1.1
_MOST_EXCHANGES = 32
# The power 1/2 would be best for rounding `left`, and 0 for rounding `right`. Of the powers 0, 1/4
# and 1/2, this one also keeps most of MiniLM's quality when both are rounded to 4 bits.
_GAIN_POWER = 0.25
_LEAST_ENERGY = 0.1  # Of the median. Components are not orthogonal, so one can seem to add nothing.
_LARGEST_GAIN = 100.0  # So that no component is scaled by more than about 3.
_ROWS_AT_ONCE = 512  # Enough for a fast product, whose result takes little memory.


@dataclass(frozen=True)
class Factors:
    """A stack of low-rank matrices, `left (groups, rows, rank) @ right (groups, rank, columns)`.

    With `order` they are pivoted (arXiv 2501.19090). `rank` well-chosen rows of a matrix determine
    the others, so `right` holds those rows and `left` only the others' coefficients: the matrix is
    `cat([right, left @ right])[order]`. If `by_columns`, that describes the transpose.
    """

    left: Tensor
    right: Tensor
    order: Tensor | None = None
    by_columns: bool = False

    @property
    def rank(self) -> int:
        return self.right.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The `(groups, rows, columns)` of the product."""
        rows = self.left.shape[1] + (0 if self.order is None else self.rank)
        groups, _, columns = self.right.shape
        return (groups, columns, rows) if self.by_columns else (groups, rows, columns)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Factors":
        """These factors with `function` applied to `left` and `right`."""
        return replace(self, left=function(self.left), right=function(self.right))

    def group(self, index: int) -> "Factors":
        order = None if self.order is None else self.order[index][None]
        return replace(self.map(lambda factor: factor[index][None]), order=order)

    def pair(self) -> tuple[Tensor, Tensor]:
        """`left` and `right` without pivoting, whose product is the matrices."""
        left, right = self.left, self.right
        if self.order is not None:
            identity = torch.eye(self.rank, dtype=left.dtype, device=left.device)
            left = torch.cat([identity.expand(len(left), -1, -1), left], dim=1)
            left = _rows(left, self.order)
        return (right.mT, left.mT) if self.by_columns else (left, right)

    def product(self) -> Tensor:
        left, right = self.pair()
        return (left @ right).to(left.dtype)


def balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The same product from factors that suit training, half precision and quantization."""
    left, right = (x.detach().to(working_dtype(x.dtype), copy=True) for x in (left, right))
    return balance_(left, right)


def balance_(left: Tensor, right: Tensor, errors: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """`balanced`, in place: each component gets equal norms in both factors, then all are mixed.

    `errors` are the relative errors of the layer's output with the first 0, 1, 2, … components.
    They show which components real inputs excite most. Those get more of their norm in `left`,
    because their large activations would multiply its rounding errors.
    """
    left_norms, right_norms = left.norm(dim=-2), right.norm(dim=-1)
    ratio = (right_norms / left_norms).sqrt()
    if errors is not None:
        energies = -errors[: right.shape[-2] + 1].square().diff().to(ratio)
        energies = energies.clamp_min(_LEAST_ENERGY * energies.abs().median())
        gains = energies.sqrt() / (left_norms * right_norms).norm(dim=0)
        gains = (gains / gains.median()).nan_to_num(1.0, 1.0)
        ratio = ratio * gains.clamp(1 / _LARGEST_GAIN, _LARGEST_GAIN) ** _GAIN_POWER
    ratio = torch.where((ratio > 0) & ratio.isfinite(), ratio, 1)
    return mix_(left.mul_(ratio[..., None, :]), right.div_(ratio[..., None]))


def mix_(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate both factors in place, keeping their product, so that all components are of one size.

    A quantizer gives neighbouring entries one scale, and would round small components away beside
    large ones. The rotation is the cosine transform of type IV, which is its own inverse.
    """
    rank = right.shape[-2]
    odd = torch.arange(1, 2 * rank, 2, device=left.device)
    steps = torch.outer(odd, odd).remainder_(8 * rank).to(left.real.dtype)  # Exact, within a turn.
    rotation = steps.mul_(math.pi / (4 * rank)).cos_().mul_(math.sqrt(2 / rank)).to(left.dtype)
    with full_precision(left.device):
        for factor in (left, right.mT):
            for rows in factor.split(_ROWS_AT_ONCE, dim=-2):
                rows.copy_(rows @ rotation)
    return left, right


@torch.no_grad()
def pivoted(left: Tensor, right: Tensor, *, by_columns: bool = False) -> Factors:
    """The product `left @ right`, stored by its pivot rows or columns."""
    left, right = (right.mT, left.mT) if by_columns else (left, right)
    left, right = (factor.to(working_dtype(factor.dtype)) for factor in (left, right))
    rank = left.shape[-1]
    with full_precision(left.device):
        coefficients, rows = map(torch.stack, zip(*map(_choose_rows, left), strict=True))
        pivots = _rows(left, rows[:, :rank]) @ right
    return Factors(coefficients, pivots, rows.argsort().int(), by_columns)


def _rows(matrices: Tensor, index: Tensor) -> Tensor:
    return matrices[torch.arange(len(matrices), device=index.device)[:, None], index.long()]


def _choose_rows(tall: Tensor) -> tuple[Tensor, Tensor]:
    """The other rows' coefficients, and all row numbers with the pivots first.

    LU with partial pivoting makes the first choice. It inverts only a unit triangle, so a matrix
    of deficient rank does no harm. The maximum-volume algorithm then improves the choice.
    """
    rank = tall.shape[1]
    lower, swaps, _ = devices.linalg("lu_factor_ex", tall)
    rows = list(range(len(tall)))
    for row, other in enumerate((swaps - 1).tolist()):
        rows[row], rows[other] = rows[other], rows[row]
    coefficients = devices.linalg(
        "solve_triangular", lower[:rank], lower[rank:], upper=False, left=False, unitriangular=True
    )
    del lower
    for _ in range(_MOST_EXCHANGES if coefficients.numel() else 0):
        row, pivot = divmod(int(coefficients.abs().argmax()), rank)
        largest = coefficients[row, pivot].clone()
        if largest.abs() <= _LARGEST_COEFFICIENT:
            break
        column, line = coefficients[:, pivot].clone(), coefficients[row].clone()
        column[row] += 1
        line[pivot] -= 1
        coefficients.addr_(column, line / largest, alpha=-1)
        rows[pivot], rows[rank + row] = rows[rank + row], rows[pivot]
    return coefficients, torch.tensor(rows, device=tall.device)
