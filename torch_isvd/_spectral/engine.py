"""This package's two calls to the op."""

from typing import Any

from torch import Tensor

from .._op import api
from .._op.arguments import Keywords
from .._op.dispatch import run
from .._planning.options import Request


def triplets(A: Any, rank: int, options: Keywords, *, strict: bool) -> tuple[Tensor, ...]:
    """`U, S, Vh`. A non-finite matrix raises if `strict`, and else gives NaN."""
    return api.triplets(A, rank, options, api.STRICT if strict else api.LENIENT)


def subspaces(A: Any, rank: int, options: Keywords) -> tuple[Tensor, ...]:
    """`U, core, Vh`. The core is `diag(S)` in value, and has the full derivative `Uᴴ dA V`."""
    outcome = run(A, rank, options, Request(core=True, warns=True))
    return outcome.U, outcome.S, outcome.Vh
