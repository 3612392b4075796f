"""Steps 1 to 4 of the paper's Algorithm 2: sketch, orthonormalise, integrate."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._integrators.base import step_counts
from ..._kernels import lanczos_calls, library
from ..._linalg.blocks import identity_like, magnitude
from ..._linalg.context import Context
from ..._linalg.orthonormal import orthonormalize, step_kernel_rows
from ..._linalg.products import project_out
from ..._linalg.small import svd
from ..._matrices.base import Scaled
from ..._planning.memory import Grouping
from ..._planning.options import Options
from ..._planning.plan import Plan
from ..._support.progress import progress

_COLUMN_NOISE = 0.3  # Enough to give every direction a weight, and little beside the columns' own.


class Average(NamedTuple):
    """Of some sketches of each matrix."""

    basis: Tensor
    """`(batch, l, m)`, roughly orthonormal."""
    score: Tensor
    """The best of the sketches' scores."""
    steps: Tensor
    """The integrator's."""
    is_orthonormal: bool = False
    """Whether `basis` is so to rounding."""


@dataclasses.dataclass(frozen=True)
class Sketcher:
    """Draws sketches of `A` that are `width` wide, and averages them.

    For the paper's algorithm, a sketch's score is the logarithm of `tr Σ(Y)`. Before refinement it
    is the length of what the sketch's last row adds to the others, whose square is about the sum of
    the σ² that the sketch is too narrow for.
    """

    A: Scaled
    width: int
    plan: Plan
    grouping: Grouping
    options: Options
    context: Context

    def average(self) -> Average:
        """Of all the sketches."""
        index, replicas = self.A.replicas
        # An operator's products may be of a class that the kernels cannot read.
        if (
            replicas == 1
            and self._suits_kernel()
            and library.takes_any(both := self._first_product(2))
        ):
            basis, score = lanczos_calls.average_pair(both)
            return Average(basis, score, step_counts(basis, 1), is_orthonormal=True)
        if replicas == 1:
            average = self._average_of(self.plan.sketches)
        else:
            own = Context(self.options.seed + (index + 1) * 2**40, self.A.device)
            average = dataclasses.replace(self, context=own)._average_of_replicas()
        if self.options.sampling == "gaussian" or self.options.is_paper:
            return average
        # Sampled columns can miss a direction wholly, and refinement would never find it.
        noise = self.context.gaussian(self.width, self.A.rows, self.A.dtype) / self.A.rows**0.5
        noise = project_out(noise.expand_as(average.basis), average.basis)
        return average._replace(basis=average.basis + _COLUMN_NOISE * noise)

    def bases(self, count: int) -> tuple[Tensor, Tensor]:
        """Orthonormal sketches `(batch, count, l, m)`, and their scores `(batch, count)`."""
        A, group = self.A, self.grouping.group
        if count <= group:
            return self._sketch_group(count)
        bases = torch.empty(A.batch, count, self.width, A.rows, dtype=A.dtype, device=A.device)
        scores = bases.real.new_empty(A.batch, count)
        for start in progress(range(0, count, group), "sketching"):
            stop = min(start + group, count)
            bases[:, start:stop], scores[:, start:stop] = self._sketch_group(stop - start)
        return bases, scores

    def integrate(self, bases: Tensor, scores: Tensor) -> Average:
        if bases.shape[1] == 1:
            return Average(bases[:, 0], scores[:, 0], step_counts(bases, 0))
        best, index = scores.max(dim=1)
        # Which sketch the few steps before refinement start from makes no difference.
        start = index if self.options.is_paper else bases[:, 0]
        basis, steps = self.plan.integrator.average(bases, start)
        return Average(basis, best, steps)

    def _suits_kernel(self) -> bool:
        """Whether this is the usual start, on blocks that are small enough for one thread each."""
        A, options = self.A, self.options
        is_plain = options.sampling == "gaussian" and not (options.power_iters or options.is_paper)
        is_pair = self.plan.sketches == self.grouping.group == 2
        if not (is_plain and is_pair and options.integrator_name is None):
            return False
        most = step_kernel_rows((A.batch, self.width, A.rows), A.dtype, torch.get_num_threads())
        return library.serves(A.dtype, A.device) and self.width <= most

    def _average_of(self, count: int) -> Average:
        held = self.grouping.held
        if count <= held:
            return self.integrate(*self.bases(count))
        parts = min(held, math.ceil(count / held))
        sizes = [(count + part) // parts for part in range(parts)]
        averages = [self._average_of(size) for size in progress(sizes, "averaging groups")]
        fields = zip(*(average[:3] for average in averages), strict=True)
        bases, scores, steps = (torch.stack(values, 1) for values in fields)
        del averages, fields
        average = self.integrate(bases, scores)
        return average._replace(steps=steps.sum(1) + average.steps)

    def _average_of_replicas(self) -> Average:
        """Each process draws its share. It sends its bases, or their average if need be."""
        share = math.ceil(self.plan.sketches / self.A.replicas[1])
        if self.plan.sketches <= self.grouping.held:
            bases, scores = self.bases(share)
        else:
            average = self._average_of(share)
            bases, scores = average.basis[:, None], average.score[:, None]
        kept, gather = slice(self.plan.sketches), self.A.gather_sketches
        return self.integrate(gather(bases)[:, kept], gather(scores)[:, kept])

    def _sketch_group(self, count: int) -> tuple[Tensor, Tensor]:
        """Orthonormal bases of `Yᵢ = (A Aᴴ)^q A Ωᵢ`; each product takes all of them at once."""
        A, width, is_paper = self.A, self.width, self.options.is_paper

        # Before refinement, one cheap step on the average will square this error.
        accuracy = 0.0 if is_paper else torch.finfo(A.dtype).eps ** 0.5

        def split(block: Tensor) -> tuple[Tensor, Tensor]:
            each = block.reshape(A.batch * count, width, -1)
            basis, factor = orthonormalize(each, self.context, accuracy)
            return basis.reshape(A.batch, count * width, -1), factor

        basis, factor = split(self._first_product(count))
        factors = [factor]
        for product in (A.left, A.right) * self.options.power_iters:
            basis, factor = split(product(basis))
            factors.append(factor)
        scores = _log_nuclear_norm(factors) if is_paper else factors[0].real[:, -1, -1]
        return basis.view(A.batch, count, width, A.rows), scores.view(A.batch, count)

    def _first_product(self, count: int) -> Tensor:
        A, context = self.A, self.context
        if self.options.sampling == "gaussian":
            return A.right(context.gaussian(count * self.width, A.columns, A.dtype))
        keys = torch.rand(count, A.columns, device=A.device, generator=context.generator)
        return A.take_columns(keys.topk(self.width).indices.flatten())


def _log_nuclear_norm(factors: list[Tensor]) -> Tensor:
    """The paper's score of a sketch, `tr Σ(Yᵢ)`, from Yᵢ's triangular factors, as a logarithm."""
    product, logarithm = identity_like(factors[0]), factors[0].real.new_zeros(())
    for factor in factors:
        product = product @ factor
        size = magnitude(product, (-2, -1))
        product, logarithm = product / size, logarithm + size[:, 0, 0].log()
    return logarithm + svd(product)[1].sum(-1).log()
