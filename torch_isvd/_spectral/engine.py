"""This package's two calls to the op."""

from typing import Any

from torch import Tensor

from .._op.arguments import Keywords
from .._op.custom_ops import PRODUCT, RAISE, WARN
from .._op.dispatch import run


def triplets(A: Any, rank: int, options: Keywords, *, strict: bool) -> tuple[Tensor, ...]:
    """`U, S, Vh`. A non-finite matrix raises if `strict`, and else gives NaN."""
    return run(A, rank, options, WARN + (RAISE if strict else 0))[1:4]


def subspaces(A: Any, rank: int, options: Keywords) -> tuple[Tensor, ...]:
    """`U, core, Vh`. The core is `diag(S)` in value, and has the full derivative `Uᴴ dA V`."""
    return run(A, rank, options, PRODUCT + WARN)[1:4]
