"""Block Lanczos on a Hermitian A, with one pass of reorthogonalisation in each step.

A block's product has parts only along that block, the one before it, and the next. So only the
first two are taken out as it is made. `extend` then removes what rounding left along the rest of
the basis, and repeats that if a row loses much of its length. After a restart, all the Ritz vectors
that were kept count as the block before.
"""

import torch
from torch import Tensor

from ..._linalg.blocks import eps, row_dots
from ..._linalg.context import Context
from ..._linalg.extremes import Which, extreme_pairs, scores
from ..._linalg.orthonormal import orthonormalize
from ..._linalg.products import combine, gram
from ..._matrices.base import Matrix, Scaled
from ..._planning.attempt import Attempt
from ..._support.precision import doubled_dtype
from ..accuracy.goal import Goal
from ..accuracy.stopping import ritz_count
from ..sketched.refiners.base import StartingBlock
from ..sketched.refiners.lanczos import Lanczos
from .stopping import PairAssessment, RitzPairs, assess_pairs

STRIDE = 6
"""Lanczos beats its forecasts, so it is assessed at least this often."""

_BOUNDING_STEPS = 8  # By then the far end of the spectrum is known to within a few percent.


def gaussian_start(A: Matrix, width: int, context: Context) -> Tensor:
    """Orthonormal random rows. A sketch would lack the vectors of eigenvalues near zero."""
    block = orthonormalize(context.gaussian(width, A.rows, A.dtype), context)[0]
    return block.expand(A.batch, -1, -1).contiguous()


class HermitianLanczos(Lanczos):
    """Finds the end `which`. `randomness` is that of `RitzPairs`."""

    has_three_terms = True

    def __init__(
        self,
        A: Scaled,
        start: StartingBlock,
        goal: Goal,
        context: Context,
        attempt: Attempt,
        which: Which,
        randomness: float = 1.0,
    ) -> None:
        super().__init__(A, start, goal, context, attempt)
        self.which, self._randomness, self._bounded_at = which, randomness, 0
        self._history: list[tuple[int, Tensor]] = []  # Steps and kept scores, as assessed.
        self._far_end = start.block.real.new_full((A.batch, 1), torch.inf)

    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The extreme Ritz values, their residuals, and a lower bound on ‖A‖."""
        rank = self.goal.rank
        count = rank + 1 if self.is_exact else max(ritz_count(rank, self.width), rank + 1)
        values, self._weights = extreme_pairs(self.core, min(count, self.size), self.which)
        last = self._weights[..., -self._remainder.shape[1] :]
        squares = row_dots(last, combine(last, gram(self._remainder))).clamp_min(0)
        norm = torch.maximum(values[:, :1].abs(), self.far_end().abs())
        return values, squares.sqrt() * (not self.is_exact), norm

    def assess(self) -> PairAssessment:
        values, residuals, norm = self.pairs()
        ordered = scores(values, self.which)
        numbers = [ordered, residuals, self.degrees(), self._gains(ordered), norm, self.far_end()]
        ordered, residuals, degrees, gains, norm, far_end = self.context.read(numbers)
        pairs = RitzPairs(
            ordered,
            residuals,
            degrees,
            gains,
            norm,
            far_end,
            self.width,
            self.A.rows,
            self._randomness,
            rounding=self.A.eps or eps(values),
            is_two_sided=self.which == "magnitude",
            is_exact=self.is_exact,
        )
        return assess_pairs(pairs, self.goal)

    def degrees(self) -> Tensor:
        """Those of `RitzPairs`, for the last `pairs`."""
        kept = self._weights[:, : self.goal.rank]
        return torch.full_like(kept.real[..., 0], self.steps) - self._steps_to_find(kept)

    def far_end(self) -> Tensor:
        """`(batch, 1)`: the lowest score of any Ritz value so far, or 0 for `"magnitude"`."""
        if self.which == "magnitude":
            return torch.zeros_like(self._far_end)
        if self._bounded_at < min(_BOUNDING_STEPS, self.steps):
            opposite: Which = "smallest" if self.which == "largest" else "largest"
            lowest = scores(extreme_pairs(self.core, 1, opposite)[0], self.which)
            self._far_end, self._bounded_at = torch.minimum(self._far_end, lowest), self.steps
        return self._far_end

    def _gains(self, ordered: Tensor) -> Tensor:
        """Those of `RitzPairs`. The scores are remembered for later calls."""
        kept = ordered[:, : self.goal.rank]
        earlier = [old for steps, old in self._history if 3 * steps <= 2 * self.steps]
        self._history.append((self.steps, kept))
        return kept - earlier[-1] if earlier else torch.full_like(kept, torch.inf)

    def _product(self, block: Tensor, image: Tensor | None) -> Tensor:
        return self.A.right(block).contiguous()

    def _kept_at_restart(self, count: int) -> tuple[Tensor, Tensor]:
        self.far_end()  # A restart forgets it.
        core = self.core
        # The errors of `eigh` would add up over hundreds of restarts.
        wide = doubled_dtype(core.dtype, core.device) if self.context.reads_are_cheap else None
        values, weights = extreme_pairs(core.to(wide or core.dtype), count, self.which)
        return values.to(core.dtype.to_real()), weights.to(core.dtype)
