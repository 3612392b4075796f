"""The attempts at a Hermitian matrix's extreme eigenpairs, cheapest first.

They are those of `plan.py` with A in the place of G: `Route.GRAM` is `eigh` of A, and
`Route.DOUBLED_SVD` is that in float64.
"""

import functools
import math

from .attempt import Attempt, Route, Start
from .memory import fitted, refusal
from .options import Options
from .problem import Access, Problem

_NARROW_WIDTH = 8  # One vector register.
# From this side on, a sparse step's time goes to passes over the basis, not to calls. Blocks half
# as wide then take a fifth more steps, each of which does half the arithmetic.
_LONG_SIDE = 2**14
_BLOCKS_IN_RANK = 8  # A block is widened until the rank is at most this many.
_PAPER_OVERSAMPLE = 10
_USUAL_STEPS = (3, 16)  # Narrow Lanczos: this many for each block's worth of the rank, and more.
_WIDE_STEPS = 10
_DENSE_BLOCKS = 16  # Beyond twice the rank. A product with A costs more than a pass over these.
_SPARSE_BLOCKS = 8  # The same where a pass over the basis costs more than a product.
_WIDE_BLOCKS = 8  # In all. More would cost more in `eigh` than they save.
_CHECKS = 4  # Assessments and restarts in a usual run, each with an `eigh` of the core.


@functools.lru_cache(maxsize=256)
def hermitian_attempts(
    problem: Problem, options: Options, limit: int, *, both_ends: bool, is_warm: bool
) -> tuple[Attempt, ...]:
    """Those that fit in `limit` bytes. Raises `MemoryError` if none does."""
    rank, is_dense = options.rank, problem.access is Access.ENTRIES
    extra = _PAPER_OVERSAMPLE if options.is_paper else max(_NARROW_WIDTH, rank // 8)
    extra = extra if options.oversample is None else options.oversample
    width = min(rank + extra, problem.rows)
    wide = _lanczos(problem, rank, width, _WIDE_STEPS, _WIDE_BLOCKS * width)
    wanted = [wide._replace(start=Start.JOINED)] if is_warm else [wide]
    if not options.is_fixed and not is_warm and may_be_narrow(problem, options):
        wanted.insert(0, narrow_lanczos(problem, rank))
    if is_dense and options.is_automatic:
        direct = Attempt(
            Route.GRAM, problem.eigh(problem.rows, problem.rows if both_ends else rank)
        )
        place = next((i for i, x in enumerate(wanted) if direct.cost < x.cost), len(wanted))
        if fitted(direct, problem, rank, 1, limit):
            wanted = [*wanted[:place], direct]
    attempts = [x for x in (fitted(x, problem, rank, 1, limit) for x in wanted) if x is not None]
    if not attempts:
        raise refusal([x._replace(start=Start.COLD) for x in wanted], problem, options, 1, limit)
    last = Attempt(Route.DOUBLED_SVD, math.inf)
    if is_dense and options.refine is None and fitted(last, problem, rank, 1, limit):
        attempts.append(last)
    return tuple(attempts)


def narrow_lanczos(problem: Problem, rank: int) -> Attempt:
    """Blocks that may be narrower than the rank reach an accuracy in the fewest columns."""
    least = _NARROW_WIDTH // 2 if has_long_basis(problem) else _NARROW_WIDTH
    width = least * math.ceil(rank / (least * _BLOCKS_IN_RANK))
    blocks = _DENSE_BLOCKS if problem.access is Access.ENTRIES else _SPARSE_BLOCKS
    steps = math.ceil(_USUAL_STEPS[0] * rank / width) + _USUAL_STEPS[1]
    return _lanczos(problem, rank, width, steps, width * (math.ceil(2 * rank / width) + blocks))


def has_long_basis(problem: Problem) -> bool:
    """Whether a pass over the basis costs about as much as a product with A."""
    return problem.access is Access.CHEAP_PASSES and problem.rows >= _LONG_SIDE


def may_be_narrow(problem: Problem, options: Options) -> bool:
    """Whether many narrow products are allowed, and cheaper than a few wide ones."""
    has_cheap_passes = problem.access is not Access.EXPENSIVE_PASSES
    has_room = 2 * (options.rank + 2 * _NARROW_WIDTH) <= problem.rows
    is_open = options.is_automatic and not problem.profile.is_accelerator
    return has_cheap_passes and has_room and is_open


def _lanczos(problem: Problem, rank: int, width: int, steps: int, capacity: int) -> Attempt:
    capacity = min(capacity, problem.rows)
    size = min(steps * width, capacity)
    step = problem.hermitian_step(width, size // 2)
    check = problem.check(size, min(size, rank + width // 2))
    cost = steps * step + _CHECKS * check + problem.product(rank)
    first = math.ceil(rank / width) + 2  # The earliest that a quickly falling spectrum can pass.
    return Attempt(Route.LANCZOS, cost, Start.COLD, width, capacity, steps, first, step, check)
