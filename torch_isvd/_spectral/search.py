"""Decomposing at trial ranks until a rule is settled.

An accurate decomposition should be paid for once. So rough probes, each a few passes over A, come
first and predict the rank. Every call starts from the factors of the one before.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import magnitude
from .._matrices.norms import squared_norm
from .._matrices.operator import Operator
from .._matrices.product import Product
from .._op.arguments import Keywords, check_init
from .._op.dispatch import is_dense
from .._planning.memory import device_memory
from .._planning.options import Options
from .._planning.plan import make_plan
from .._stages.batches import dense_problem
from . import engine
from .rule import Rule, Spectrum

_FIRST_PROBE = 16  # Narrower products are no quicker: reading A is what they cost.
_PROBE_GROWTH = 4  # All earlier probes together then cost a third of the last.
_PROBE_SHARE = 0.87  # Of a slowly falling value, a probe finds about this much.
_TRUSTED_REACH = 1.5  # A prediction is believed up to this multiple of the values seen.
_MARGIN = 1.15  # Spare triplets cost far less than the second call that a near miss needs.
_LEAST_GROWTH = 1.5  # After a miss. It keeps the number of calls logarithmic.
_MOST_GROWTH = 6  # A prediction from far below is too rough to be followed further than this.
_CHEAP_RANK = 1.4  # A first direct call may cost this many times one at rank 1.


class Found(NamedTuple):
    """The last call's factors, their values, and the `(*, 1)` rank that each matrix keeps."""

    factors: Sequence[Tensor]
    spectrum: Spectrum
    rank: Tensor


def search(
    A: Tensor | Operator,
    rule: Rule,
    options: Keywords,
    decompose: Callable[[int, Keywords], Sequence[Tensor]],
    norm: Tensor | None = None,
) -> Found:
    """Call `decompose(rank, options)` until it has all the triplets that `rule` keeps.

    It returns `U`, then `S` or a diagonal core, then `Vh`. `norm` is A's `(*, 1)` Frobenius norm,
    if the caller knows it.
    """
    count = min(A.shape[-2:])
    U, Vh = check_init(options.get("init"), A)

    def started(rank: int, settings: Keywords) -> Keywords:
        if U is None or Vh is None or U.shape[-1] == 0:
            return {**settings, "init": None}
        return {**settings, "init": (U[..., :rank], None, Vh[..., :rank, :])}

    def observe(factors: Sequence[Tensor]) -> Spectrum:
        nonlocal U, Vh, norm
        U, S, Vh = (factor.detach() for factor in factors)
        S = S.diagonal(dim1=-2, dim2=-1).real if S.ndim == U.ndim else S
        norm = _frobenius_norm(A, S) if norm is None else norm
        return Spectrum.of(S, norm, count)

    if isinstance(A, Product):  # Its values beyond the inner size are zero.
        rank = count = max(1, min(count, A.B.shape[-1]))
        factors = decompose(rank, options)
        spectrum = observe(factors)
        return Found(factors, spectrum, rule.apply(spectrum)[0])

    if U is not None and U.shape[-1] > 0:
        wanted = U.shape[-1]
    elif rule.limit <= _FIRST_PROBE // 2:  # The probe would cost as much as the answer.
        wanted = rule.limit
    else:
        width = _FIRST_PROBE
        # A direct call costs little more than a probe would, and may settle the rank at once.
        while not (wanted := _cheap_direct_rank(A, width)):
            with torch.no_grad():
                probe = engine.triplets(A, width, started(width, _rough(options)), strict=False)
            wanted = _predict(rule.with_cutoffs_times(_PROBE_SHARE), observe(probe))
            width, probed = min(_PROBE_GROWTH * width, wanted, count), width
            if wanted <= _TRUSTED_REACH * probed or _cheap_direct_rank(A, width):
                wanted = min(wanted, _MOST_GROWTH * probed)
                break

    while True:
        rank = min(math.floor(_MARGIN * wanted) + 1, rule.limit)  # One more shows where to cut.
        factors = decompose(rank, started(rank, options))
        spectrum = observe(factors)
        ranks, settled = rule.apply(spectrum)
        if settled.all():
            return Found(factors, spectrum, ranks)
        wanted = min(_predict(rule, spectrum), _MOST_GROWTH * rank)
        wanted = max(wanted, math.ceil(_LEAST_GROWTH * rank))


def _cheap_direct_rank(A: Tensor | Operator, rank: int) -> int:
    """The highest rank that costs little more than the lowest, if `rank` goes direct; else 0."""
    count = min(A.shape[-2:])
    if not (isinstance(A, Tensor) and is_dense(A)):
        return count if 2 * rank > count else 0
    problem, limit = dense_problem(A), device_memory(A.device)
    plan = make_plan(problem._replace(batch=1), Options(min(rank, count)), limit, vectors=False)
    if 2 * rank <= count and not plan.attempts[0].route.is_direct:
        return 0
    most = _CHEAP_RANK * problem.gram_route(1)
    return max(1, bisect.bisect(range(1, count + 1), most, key=problem.gram_route))


def _predict(rule: Rule, spectrum: Spectrum) -> int:
    return int(rule.apply(spectrum.extended())[0].max())


def _rough(options: Keywords) -> Keywords:
    """The options of a probe: fixed work, with enough spare columns to steady its last values."""
    seed, memory = options.get("seed", 0), options.get("max_memory")
    return {"sketches": 1, "oversample": 8, "refine": 1, "seed": seed, "max_memory": memory}


def _frobenius_norm(A: Tensor | Operator, S: Tensor) -> Tensor:
    """`(*, 1)`, and NaN for an operator: a `Product` shows all of its values, so it needs none."""
    unit = magnitude(S, -1)
    squares = squared_norm(A.detach(), unit[..., 0]) if isinstance(A, Tensor) else None
    return unit * (torch.nan if squares is None else squares.sqrt()[..., None])
