"""Block Lanczos on G, with full reorthogonalisation and thick restarts.

It keeps an orthonormal basis Q, the core `Q G Qᴴ`, and the remainder: the part of the newest
block's product that lies outside Q. The next block spans the remainder, and every Ritz residual is
a combination of its rows. Only the short side of A is ever orthonormalised.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._kernels import lanczos_calls
from ...._linalg.blocks import LONG_SUM, eps, row_norms, slices
from ...._linalg.context import Context
from ...._linalg.orthonormal import KEPT, extend, step_kernel_rows, suits_step_kernel
from ...._linalg.products import combine, multiply, project_out, subtract
from ...._linalg.small import Eigenproblem
from ...._matrices.base import Scaled
from ...._planning.attempt import Attempt
from ...accuracy.goal import Goal
from ...accuracy.stopping import Estimate
from .base import Refiner, StartingBlock, ritz_pairs

# One pass hands the basis's own loss of orthogonality on to the new rows, in proportion to what it
# takes out of them. Rows that lose more than a trace get another, so that the loss cannot grow.
_KEPT_IN_ONE_PASS = 0.999
_SPARE_STEPS = 2  # Room is made for this many more than are expected, and doubled if need be.


class Lanczos(Refiner):
    """From `start`, with the sizes of `attempt`.

    Orthonormal `known` rows join the basis first. They are multiplied once and not improved.
    """

    has_three_terms = False
    """Whether a product is projected only on its own block and the one before.

    That halves the passes over the basis. The core's other entries are taken as zero, which is
    right to a rounding error of its norm, and so too rough for values far below that.
    """

    def __init__(
        self,
        A: Scaled,
        start: StartingBlock,
        goal: Goal,
        context: Context,
        attempt: Attempt,
        known: Tensor | None = None,
    ) -> None:
        super().__init__(A, start, goal, context)
        self.width, self.size = start.block.shape[1], 0
        self._previous = 0  # Where the block before the next one starts.
        self._tries_kernel = not self.has_three_terms  # The kernel multiplies by G, with all terms.
        self.capacity = max(attempt.capacity, self.width)
        self._known = 0 if known is None else known.shape[1]
        room = min(self._known + (attempt.steps + _SPARE_STEPS) * self.width, self.capacity)
        self._basis = start.block.new_empty(A.batch, room, A.rows)
        self._core = start.block.new_empty(A.batch, room, room)
        self._images = (
            start.block.new_empty(A.batch, room, A.columns) if attempt.keeps_images else None
        )
        self._remainder = start.block
        self._next: Tensor | None = start.block  # The remainder as a block of the basis, if known.
        if known is not None:
            self._known_remainder = self._add(known)[0]
            self._remainder, self._next = project_out(start.block, known), None

    @property
    def basis(self) -> Tensor:
        return self._basis[:, : self.size]

    @property
    def core(self) -> Tensor:
        return self._core[:, : self.size, : self.size]

    @property
    def is_exact(self) -> bool:
        return self.size == self.A.rows

    @property
    def _least_kept(self) -> float:
        return _KEPT_IN_ONE_PASS if self.has_three_terms else KEPT

    def advance(self, steps: int) -> None:
        last = self.steps + steps
        while self.steps < last and not self.is_exact:
            if self._run_kernel(last - self.steps):
                continue
            if (block := self._next) is None:
                block = self._remainder[:, : self.A.rows - self.size]
                block = extend(block, self.basis, self.context, self._least_kept)
            if self.size + block.shape[1] > self.capacity:
                self._restart(block.shape[1])
            self._remainder, self._next = self._add(block)
            self.steps += 1

    def estimate(self, count: int) -> Estimate:
        squares, weights = ritz_pairs(self.core, min(count, self.size), self.goal, self.context)
        self._weights = weights
        estimate = self._estimate(self.core, squares, weights, self._residuals(weights))
        degrees = self.steps - self._steps_to_find(weights[:, : self.goal.rank])
        return estimate._replace(degrees=degrees, is_frozen=self._known > 0)

    def ritz_values(self, count: int) -> Tensor:
        """Lower bounds on the leading singular values of the scaled A."""
        return Eigenproblem(self.core).values(count).clamp_min(0).sqrt()

    def ritz_vectors(self) -> Tensor:
        return combine(self._weights[:, : self.goal.rank], self.basis)

    def ritz_image(self, vectors: Tensor) -> Tensor:
        if self._images is None:
            return super().ritz_image(vectors)
        return combine(self._weights[:, : self.goal.rank], self._images[:, : self.size])

    def best_block(self) -> Tensor:
        squares, weights = ritz_pairs(self.core, self.width, self.goal, self.context)
        squares = torch.maximum(squares, squares[:, :1] * eps(squares) ** 2)[..., None]
        vectors = combine(weights, self.basis)
        return vectors if self.is_exact else self._residuals(weights).addcmul_(vectors, squares)

    def _steps_to_find(self, weights: Tensor) -> Tensor | int:
        """For each kept vector, the steps that went to it and those above it, not to a search."""
        rank = weights.shape[1]
        if self._known:
            found = row_norms(weights[..., self._known :]).square().cumsum(1)
        elif self.width < rank:
            found = torch.arange(1, rank + 1, dtype=weights.dtype.to_real(), device=self.A.device)
            found = found.expand(self.A.batch, -1)
        else:
            return 1
        return (found / self.width).clamp_min(1)

    def _residuals(self, weights: Tensor) -> Tensor:
        """`u G - θ u` for the Ritz vectors with these weights."""
        residuals = combine(weights[..., -self._remainder.shape[1] :], self._remainder)
        if self._known:
            outside = project_out(self._known_remainder, self.basis[:, self._known :])
            residuals += combine(weights[..., : self._known], outside)
        return residuals

    def _run_kernel(self, steps: int) -> bool:
        """Take as many of these steps as one call of a kernel can. Returns whether it took any."""
        A, block = self.A, self._next
        if (
            block is None
            or not self._tries_kernel
            or (entries := A.inner.entries_for(block)) is None
        ):
            return False
        most = step_kernel_rows(block.shape, block.dtype, torch.get_num_threads())
        width = block.shape[1]  # A block that once had to fit the last rows stays narrow.
        steps = min(steps, (min(most, self.capacity) - self.size) // width)
        if steps <= 0:
            return False
        size = self.size + steps * width
        self._make_room(size)
        images = None if self._images is None else self._images[:, :size]
        state = self._basis[:, :size], self._core[:, :size, :size], images
        found = lanczos_calls.lanczos_run(block, entries, A.scale, state, steps, KEPT)
        if found is None:  # A row needs random numbers, and later ones are likely to as well.
            self._tries_kernel = False
            return False
        (self._remainder, self._next), self.size, self.steps = found, size, self.steps + steps
        return True

    def _make_room(self, size: int) -> None:
        if size > (room := self._basis.shape[1]):
            more = min(max(2 * room, size), self.capacity) - room
            self._basis = pad(self._basis, (0, 0, 0, more))
            self._core = pad(self._core, (0, more, 0, more))
            self._images = None if self._images is None else pad(self._images, (0, 0, 0, more))

    def _add(self, block: Tensor) -> tuple[Tensor, Tensor | None]:
        """Append `block` to the basis, and return the part of its product that lies outside.

        A kernel also returns the next block.
        """
        start, stop = self.size, self.size + block.shape[1]
        self._make_room(stop)
        self._basis[:, start:stop], self.size = block, stop
        image = None if self._images is None else self._images[:, start:stop]
        product, first = self._product(block, image), self._previous if self.has_three_terms else 0
        basis, self._previous = self.basis, start
        if suits_step_kernel(product, stop):
            return lanczos_calls.lanczos_step(product, basis, self.core, first, self._least_kept)
        near = basis[:, first:]
        weights = multiply(product, near.mH)
        row = pad(weights, (first, 0)) if first else weights
        # Both triangles come from the later block, whose rounding errors are the smaller.
        self._core[:, start:stop, :stop] = row
        if start > 0:
            self._core[:, :start, start:stop] = row[..., :start].mH
        return subtract(product, weights, near), None

    def _product(self, block: Tensor, image: Tensor | None) -> Tensor:
        return self.A.times_gram(block, image)

    def _kept_at_restart(self, count: int) -> tuple[Tensor, Tensor]:
        return ritz_pairs(self.core, count, self.goal, self.context)

    def _restart(self, room: int) -> None:
        """Keep only leading Ritz vectors. Their residuals lie in the block that comes next."""
        wanted = max(self.goal.rank + self.width // 2 + 1, self.capacity // 2)
        count = min(wanted, self.capacity - room, self.size)
        squares, weights = self._kept_at_restart(count)
        if self._images is not None:
            self._images[:, :count] = combine(weights, self._images[:, : self.size])
        # On a CPU, a few columns at a time: a copy of a long basis would be most of the memory.
        for part in slices(self.A.rows, LONG_SUM if self.context.reads_are_cheap else self.A.rows):
            self._basis[:, :count, part] = combine(weights, self.basis[..., part])
        self.size, self._previous = count, 0
        self.core.copy_(torch.diag_embed(squares))
