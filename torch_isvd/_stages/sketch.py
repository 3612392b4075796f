"""Steps 1 to 4 of the paper's Algorithm 2: sketch, orthonormalise, integrate."""

import dataclasses
import math

import torch
from torch import Tensor

from .._integrators.base import step_counts
from .._linalg.blocks import identity_like, magnitude, project_out
from .._linalg.context import Context
from .._linalg.orthonormal import ROUGH, orthonormalize
from .._linalg.small import singular_values
from .._matrices.base import Matrix
from .._progress import progress
from .memory import Budget
from .options import Options
from .plan import Plan


@dataclasses.dataclass(frozen=True)
class Sketcher:
    """Draws sketches of `A` and averages them."""

    A: Matrix
    plan: Plan
    budget: Budget
    options: Options
    context: Context

    def integrated_basis(self) -> tuple[Tensor, Tensor]:
        """The `(batch, l, m)` average of all sketches, roughly orthonormal, and its steps."""
        index, replicas = self.A.replicas
        if replicas == 1:
            basis, _, steps = self._average_of(self.plan.sketches)
        else:
            seed, device = self.options.seed + (index + 1) * 2**40, self.A.device
            own = Context.seeded(seed, device, adaptive=self.context.adaptive)
            basis, _, steps = dataclasses.replace(self, context=own)._average_of_replicas()
        if self.options.sampling == "columns" and not self.options.is_paper:
            # Sampled columns can miss a direction wholly, and refinement would never find it.
            basis = basis + 0.3 * project_out(
                self.context.noise_like(basis).expand_as(basis), basis
            )
        return basis, steps

    def bases(self, count: int) -> tuple[Tensor, Tensor]:
        """Orthonormal sketches `(batch, count, l, m)`, and their scores `(batch, count)`."""
        if count <= self.budget.group:
            return self._sketch_group(count)
        A = self.A
        bases = torch.empty(A.batch, count, self.plan.width, A.rows, dtype=A.dtype, device=A.device)
        scores = bases.real.new_empty(A.batch, count)
        for start in progress(range(0, count, self.budget.group), "sketching"):
            stop = min(start + self.budget.group, count)
            bases[:, start:stop], scores[:, start:stop] = self._sketch_group(stop - start)
        return bases, scores

    @property
    def _accuracy(self) -> float:
        return 0.0 if self.options.is_paper else ROUGH

    def _average_of(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        if count <= self.budget.held:
            return self.integrate(*self.bases(count))
        parts = min(self.budget.held, math.ceil(count / self.budget.held))
        sizes = [(count + part) // parts for part in range(parts)]
        averages = [self._average_of(size) for size in progress(sizes, "averaging groups")]
        bases, scores, steps = (torch.stack(values, 1) for values in zip(*averages, strict=True))
        del averages
        basis, score, last = self.integrate(bases, scores)
        return basis, score, steps.sum(1) + last

    def _average_of_replicas(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each process draws its share. It sends its bases, or their average if need be."""
        replicas = self.A.replicas[1]
        share = math.ceil(self.plan.sketches / replicas)
        if self.plan.sketches <= self.budget.held:
            bases, scores = self.bases(share)
        else:
            bases, scores = (value[:, None] for value in self._average_of(share)[:2])
        kept = slice(self.plan.sketches)
        gather = self.A.gather_sketches
        return self.integrate(gather(bases)[:, kept], gather(scores)[:, kept])

    def integrate(self, bases: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The average, started from the best-scoring basis; that score; and the steps."""
        best, start = scores.max(dim=1)
        if bases.shape[1] == 1:
            return bases[:, 0], best, step_counts(bases, 0)
        basis, steps = self.plan.integrator.average(bases, start)
        return basis, best, steps

    def _sketch_group(self, count: int) -> tuple[Tensor, Tensor]:
        """Orthonormal bases of `Yᵢ = (A Aᴴ)^q A Ωᵢ`; each product takes all of them at once."""
        A, width = self.A, self.plan.width

        def split(block: Tensor) -> tuple[Tensor, Tensor]:
            each = block.reshape(A.batch * count, width, -1)
            basis, factor = orthonormalize(each, self.context, accuracy=self._accuracy)
            return basis.reshape(A.batch, count * width, -1), factor

        basis, factor = split(self._first_product(count))
        factors = [factor]
        for product in (A.left, A.right) * self.options.power_iters:
            basis, factor = split(product(basis))
            factors.append(factor)
        # Which sketch the few steps before refinement start from makes no difference.
        scores = _log_nuclear_norm(factors) if self.options.is_paper else factor.real[:, 0, 0] * 0
        return basis.view(A.batch, count, width, A.rows), scores.view(A.batch, count)

    def _first_product(self, count: int) -> Tensor:
        A, width, generator = self.A, self.plan.width, self.context.generator
        if self.options.sampling == "gaussian":
            return A.right(self.context.gaussian(count * width, A.columns, A.dtype, A.device))
        keys = torch.rand(count, A.columns, device=A.device, generator=generator)
        return A.take_columns(keys.topk(width).indices.flatten())


def _log_nuclear_norm(factors: list[Tensor]) -> Tensor:
    """The paper's score of a sketch, `tr Σ(Yᵢ)`, from Yᵢ's triangular factors, as a logarithm."""
    product, logarithm = identity_like(factors[0]), factors[0].real.new_zeros(())
    for factor in factors:
        product = product @ factor
        size = magnitude(product, (-2, -1))
        product, logarithm = product / size, logarithm + size[:, 0, 0].log()
    return logarithm + singular_values(product).sum(-1).log()
