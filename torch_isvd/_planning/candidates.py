"""The attempts that could be made, each with its sizes and its expected cost."""

import math
from typing import NamedTuple

from .attempt import DEFAULT_GUESS, Attempt, Decay, Route, SpectrumGuess, Start
from .options import Options
from .problem import Access, Problem

SEARCH_WIDTH = 8
"""The random rows that join a warm start: one vector register, and enough to be rarely unlucky."""

_NARROW_WIDTHS = (8, 16, 32, 64)  # Whole vector registers.
_GROWING_SIDE = 768  # From here, the narrowest block would lose more at a high rank than it saves.
_SPLIT_WIDTH = 32  # The matrix unit takes no less time for fewer rows.
_NARROW_DEPTH = 8  # Before a restart, a narrow basis holds this many times the rank and a block.
_WIDE_DEPTH = (
    10  # A wide one holds this many blocks: more would cost more in `eigh` than they save.
)
_SUBSPACE_SIDE = 128  # Up to here, fixed work would spend most of its time in Lanczos's `eigh`.
_VECTOR_STEPS = 1.6  # Vectors take about this many times the steps that values do.
_EARLY_STEPS = 2  # A slowly falling spectrum rarely converges more than this many steps early.
_SOLVER_STEPS = 10  # Of the derivative's solve, counted as if all its rows stayed active.
_SEARCH_STEPS = (3, 8, 24)  # Beside a warm start: the fewest, those expected, and the most.


class _Steps(NamedTuple):
    """How many steps the values take, as seen in `python -m benchmarks.survey`."""

    for_each_block: float
    """Narrow Lanczos takes this many for each block's worth of the rank, and `narrow` more."""
    narrow: int
    wide: int
    subspace: int


_STEPS = {
    Decay.FLAT: _Steps(2.5, 13, 10, 40),
    Decay.SLOW: _Steps(2, 4, 5, 6),
    Decay.FAST: _Steps(1.5, 2, 2, 3),
    Decay.STEEP: _Steps(1.5, 2, 2, 2),
}


class Candidates(NamedTuple):
    problem: Problem
    options: Options
    is_precise: bool
    """Whether more than the values must be accurate."""
    guess: SpectrumGuess = DEFAULT_GUESS
    may_grow: bool = False
    """Whether the rank is only a first guess."""

    def direct(self) -> list[Attempt]:
        """The direct routes, each for the matrices whose values the one before cannot resolve."""
        problem, options = self.problem, self.options
        if problem.access is not Access.ENTRIES or not options.is_automatic:
            return []
        if problem.uses_jacobi(options.rank):
            return [Attempt(Route.SVD, 0.0)]
        gram = Attempt(Route.GRAM, problem.gram_route(options.rank))
        svd = Attempt(Route.SVD, problem.svd_route(options.rank))
        doubled = Attempt(Route.DOUBLED_GRAM, gram.cost * problem.profile.double)
        exact = doubled if problem.has_doubles else svd
        if svd.cost < gram.cost and options.tol is None and problem.profile.eigh_kernel is None:
            return [svd]
        return [exact] if self.guess.decay is Decay.STEEP else [gram, exact]

    def quick(self) -> list[Attempt]:
        """Sketched attempts that may cost less than wide Lanczos, but may leave matrices over."""
        problem, options = self.problem, self.options
        # A limit on the steps counts wide ones.
        is_plain = (options.power_iters, options.sampling, options.refine) == (0, "gaussian", None)
        if (
            problem.access is Access.EXPENSIVE_PASSES
            or problem.profile.is_accelerator
            or not is_plain
        ):
            return []
        widths = list(_NARROW_WIDTHS) if options.oversample is None else []
        if self.may_grow and problem.rows >= _GROWING_SIDE:
            widths = widths[1:]
        widths = [x for x in widths if options.rank + 3 * x <= problem.rows]
        quick = [self.narrow_lanczos(x) for x in widths]
        if self.guess.is_shallow and not (self.is_precise or self.may_grow) and problem.can_split:
            quick += [
                self.narrow_lanczos(x, is_low_precision=True) for x in widths if x >= _SPLIT_WIDTH
            ]
        is_plain = options.is_automatic and not (self.is_precise or self.may_grow)
        if problem.access is Access.ENTRIES and is_plain:
            quick.append(self.subspace(_STEPS[self.guess.decay].subspace))
        return [attempt for attempt in quick if attempt.width < problem.rows]

    def narrow_lanczos(self, width: int, *, is_low_precision: bool = False) -> Attempt:
        """Blocks that may be narrower than the rank reach an accuracy in the fewest columns."""
        rank, usual = self.options.rank, _STEPS[self.guess.decay]
        steps = self._with_precision(usual.for_each_block * rank / width + usual.narrow)
        capacity = max(_NARROW_DEPTH * (rank + width), 24 * width)
        return self._lanczos(width, steps, capacity, is_low_precision=is_low_precision)

    def wide_lanczos(self) -> Attempt:
        """Blocks wider than the rank take the fewest passes, and find every copy of a tie."""
        problem, rank = self.problem, self.options.rank
        is_roomy = self.options.max_memory is None and problem.access is not Access.EXPENSIVE_PASSES
        if problem.profile.is_accelerator and is_roomy:
            # A much wider block halves the steps, and a wide product takes no longer to launch.
            width, steps = self._width(max(32, 3 * rank // 2)), 6 if self.is_precise else 3
            return self._lanczos(width, steps, _WIDE_DEPTH * width)._replace(first_steps=steps)
        width, steps = (
            self._width(max(8, rank // 8)),
            self._with_precision(_STEPS[self.guess.decay].wide),
        )
        attempt = self._lanczos(width, steps, _WIDE_DEPTH * width)
        return attempt._replace(first_steps=1) if self.guess.decay is Decay.STEEP else attempt

    def subspace(self, steps: int) -> Attempt:
        problem, rank = self.problem, self.options.rank
        # It converges by the gap to the end of the block, so that is wider than for Lanczos.
        width = self._width(4 * math.ceil((rank + max(4, rank / 2)) / 4) - rank)
        step, check = problem.step(width, 0), problem.check(width, width)
        cost = problem.start(width) + steps * step + (1 + (steps > 2)) * check
        cost += problem.extraction(rank)
        first = 2 if steps <= 2 else 4
        return Attempt(Route.SUBSPACE, cost, Start.COLD, width, width, steps, first, step, check)

    def checked_warm_start(self) -> Attempt:
        rank, (first, steps, most) = self.options.rank, _SEARCH_STEPS
        attempt = self._lanczos(SEARCH_WIDTH, steps, rank + most * SEARCH_WIDTH, known=rank)
        cost = attempt.cost + self.problem.step(rank, 0)
        return attempt._replace(start=Start.CHECKED, cost=cost, first_steps=first)

    def fixed_work(self) -> Attempt:
        steps = self.options.refine or 0
        if self.options.is_paper:
            return Attempt(Route.PAPER, 0.0, width=self._width(10))  # The paper's p.
        is_small = self.problem.access is Access.ENTRIES and self.problem.rows <= _SUBSPACE_SIDE
        attempt = self.subspace(steps) if is_small else self.wide_lanczos()
        return attempt._replace(steps=steps, first_steps=steps, keeps_images=False)

    def _lanczos(
        self,
        width: int,
        steps: int,
        capacity: int,
        known: int = 0,
        *,
        is_low_precision: bool = False,
    ) -> Attempt:
        """For the `steps` that are expected, after `known` rows of a warm start."""
        problem, rank = self.problem, self.options.rank
        size, capacity = min(known + steps * width, problem.rows), min(capacity, problem.rows)
        step = problem.step(width, size // 2, is_low_precision=is_low_precision)
        check = problem.check(size, min(size, rank + width // 2))
        # The images are no larger than half of A, and combining them beats a product with it.
        keeps_images = (
            problem.access is Access.ENTRIES and 2 * size < problem.rows and not is_low_precision
        )
        keeps_images &= self.options.max_memory is None and not problem.profile.is_accelerator
        extraction = problem.extraction(rank) * (0.5 if keeps_images else 1)
        cost = problem.start(width) + steps * step + (1 + (steps > 2)) * check + extraction
        if self.is_precise and self.options.tol is None and problem.profile.eigh_kernel is None:
            # After LAPACK's direct route the derivative is nearly free; after this one it is not.
            cost += min(_SOLVER_STEPS * problem.solver_step(rank), problem.gram_route(rank))
        sizes = (width, capacity, steps, self._first_steps(width, steps, check / step))
        return Attempt(
            Route.LANCZOS, cost, Start.COLD, *sizes, step, check, keeps_images, is_low_precision
        )

    def _first_steps(self, width: int, steps: int, check_in_steps: float) -> int:
        """The earliest that a quickly falling spectrum can pass; later if looking costs more."""
        earliest = math.ceil(self.options.rank / width) + 1
        if self.may_grow:
            return earliest
        wait = steps - _EARLY_STEPS if self.guess.is_shallow else 0  # A probe saw a slow fall.
        return max(earliest, min(earliest + int(check_in_steps), steps - 1), wait)

    def _with_precision(self, steps: float) -> int:
        return math.ceil(steps * (_VECTOR_STEPS if self.is_precise else 1))

    def _width(self, default_oversample: int) -> int:
        oversample = self.options.oversample
        oversample = default_oversample if oversample is None else oversample
        return min(self.options.rank + oversample, self.problem.rows)
