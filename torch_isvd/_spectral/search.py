"""A decomposition with all the triplets that a rule keeps.

The solvers choose the rank as they go (`_solvers/rank_search/`), so one call usually does. Another
follows where they could not: with fixed work, after a fallback, or when a chunk's memory ran out.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._matrices.norms import frobenius_norm
from .._matrices.operator import Operator
from .._matrices.product import Product
from .._op.arguments import Keywords, check_init
from .._op.dispatch import decompose
from .._planning.options import Request
from .._planning.rank_rule import with_margin
from .._solvers.solution import Solution
from .rule import KnownValues, Rule, on_host

_FIRST_RANK = 4  # Lower ranks are no quicker: reading A is what they cost.
_LEAST_GROWTH = 1.5  # After a miss. It keeps the number of calls logarithmic.
_MOST_GROWTH = 6  # A guess from far below is too rough to be followed further than this.


class Settled(NamedTuple):
    """The last call's solution, its values, and the rank that each matrix keeps."""

    outcome: Solution
    spectrum: KnownValues
    ranks: NDArray[np.int64]


def make_rule(
    A: Tensor | Operator,
    limit: int | None,
    atol: Tensor | None,
    norm: Tensor | None = None,
    *,
    rtol: float = 0.0,
    energy: float | None = None,
    tie: float = 0.0,
) -> Rule:
    """`atol` and the Frobenius `norm`, if the caller knows it, are `(*, 1)`."""
    count, zeros = min(A.shape[-2:]), np.zeros((math.prod(A.shape[:-2]), 1))
    if isinstance(A, Product):  # Its values beyond the inner size are zero.
        count = max(1, min(count, A.B.shape[-1]))
    elif isinstance(A, Tensor):
        norm = frobenius_norm(A.detach())[..., None]
    norms = zeros + np.nan if norm is None else on_host(norm)
    cutoffs = zeros if atol is None else on_host(atol)
    return Rule(min(limit or count, count), count, norms, cutoffs, rtol, energy, tie)


def search(A: Tensor | Operator, rule: Rule, options: Keywords, request: Request) -> Settled:
    U, Vh = check_init(options.get("init"), A)
    rank = _FIRST_RANK if U is None or U.shape[-1] == 0 else U.shape[-1] + 1
    rank = rule.count if isinstance(A, Product) else min(rank, rule.limit)
    while True:
        init = None if U is None or Vh is None else (U[..., :rank], None, Vh[..., :rank, :])
        solution = decompose(A, rank, {**options, "init": init}, request._replace(rule=rule))
        U, S, Vh = (factor.detach() for factor in solution[:3])
        S = torch.diagonal(S, dim1=-2, dim2=-1).real if request.core else S
        spectrum = rule.spectrum(S, solution.upper_bound)
        ranks, is_settled = rule.apply(spectrum)
        if is_settled:
            return Settled(solution, spectrum, ranks)
        expected = min(with_margin(rule.expected_rank(S)), _MOST_GROWTH * S.shape[-1])
        rank = min(max(expected, math.ceil(_LEAST_GROWTH * S.shape[-1])), rule.limit)
        rule = dataclasses.replace(rule, least=rank)
