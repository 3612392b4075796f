"""The decomposition, from top to bottom: sketch, integrate, refine, extract."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.blocks import magnitude
from .._linalg.context import Context
from .._linalg.small import leading_left
from .._matrices.base import Matrix, Scaled
from .._matrices.dense import Dense
from .chebyshev import finish, normalised_gram, refine_by_filter
from .extract import PROMISED_ERROR, Triplets, extract, fix_phases, residual_norms, value_errors
from .krylov import refine_fixed, refine_residuals, refine_values
from .lanczos import refine_by_lanczos
from .memory import Budget, make_budget
from .options import Options
from .plan import (
    KRYLOV_DEPTH,
    PROBE_WIDTH,
    Access,
    Plan,
    Route,
    make_plan,
    plan_route,
    warm_start_pays,
)
from .power import refine_by_shifts
from .sketch import Sketcher
from .warm import check_warm_start, joined


class Outcome(NamedTuple):
    """The factors of a flat batch, followed by the fields of `Info`."""

    U: Tensor
    S: Tensor
    Vh: Tensor
    finite: Tensor
    converged: Tensor
    direct: Tensor
    integration_steps: Tensor
    refinement_steps: Tensor
    residuals: Tensor


class Found(NamedTuple):
    """What a route returns. `converged` is `None` when only the residuals can tell."""

    triplets: Triplets
    converged: Tensor | None
    integration_steps: Tensor | int
    refinement_steps: Tensor | int


def decompose(
    A: Matrix,
    options: Options,
    init: tuple[Tensor, Tensor] | None,
    context: Context,
    *,
    measure: bool,
) -> Outcome:
    """Decompose a non-empty batch, from the blocks `Uh, Vh` in `init` if given.

    Residuals cost two products, so they are NaN unless `measure` or `tol` is set.
    """
    tall = A.rows > A.columns
    wide = A.adjoint() if tall else A  # As in the paper, bases live on the short side.
    plan = make_plan(wide.rows, wide.columns, A.dtype, options, _access(A))
    start = None if init is None else init[tall]
    found = Run(wide, plan, options, context).solve(start)
    if tall:
        found = found._replace(triplets=found.triplets.adjoint())
    return conclude(A, found, options, direct=plan.route is Route.DIRECT, measure=measure)


def _access(A: Matrix) -> Access:
    if isinstance(A, Dense):
        return Access.ENTRIES
    return Access.CHEAP_PASSES if A.in_memory else Access.DEAR_PASSES


class Run:
    """One plan carried out on matrices that are at least as wide as tall."""

    def __init__(self, A: Matrix, plan: Plan, options: Options, context: Context) -> None:
        self.A, self.plan, self.options, self.context = Scaled(A), plan, options, context
        self.budget: Budget = make_budget(A, plan, options)
        if plan.route is Route.DIRECT or options.sampling == "columns":
            self.A.right(context.gaussian(1, A.columns, A.dtype, A.device))  # Sets the scale.

    def solve(self, init: Tensor | None) -> Found:
        A, plan, options = self.A, self.plan, self.options
        if plan.route is Route.DIRECT:
            return self._direct()
        if init is not None and (found := self._warm(init[:, : options.rank])) is not None:
            return found
        if plan.route is Route.FILTER:
            return self._filter()
        if plan.route is Route.LANCZOS and self.budget.depth == KRYLOV_DEPTH:
            return self._lanczos()
        return self.refine(*self._sketch(A, plan))

    def sketcher(self, A: Matrix, plan: Plan) -> Sketcher:
        return Sketcher(A, plan, self.budget, self.options, self.context)

    def _sketch(self, A: Matrix, plan: Plan) -> tuple[Tensor, Tensor]:
        return self.sketcher(A, plan).integrated_basis()

    def refine(self, basis: Tensor, integration_steps: Tensor | int) -> Found:
        """Everything after integration, on the routes that start from any basis."""
        A, options, context, depth = self.A, self.options, self.context, self.budget.depth
        converged, steps = None, options.refine or 0
        if options.is_paper or basis.shape[1] == A.rows:
            steps = 0
        elif self.plan.route is Route.POWER:
            basis = refine_by_shifts(A, basis, options.rank, steps, context)
        elif options.is_fixed:
            basis = refine_fixed(A, basis, steps, depth, context)
        elif options.tol is None:
            basis, converged, steps = refine_values(A, basis, options.rank, depth, context)
            basis = basis[:, : options.rank]
        else:
            basis, steps = refine_residuals(
                A, basis, options.rank, options.tol, options.refine, depth, context
            )
        return Found(self._extract(basis), converged, integration_steps, steps)

    def _extract(self, basis: Tensor) -> Triplets:
        return self._rescaled(extract(self.A, basis, self.options.rank, self.context))

    def _rescaled(self, triplets: Triplets) -> Triplets:
        assert self.A.scale is not None
        return triplets._replace(S=triplets.S * self.A.scale[:, 0])

    def _everyone(self) -> Tensor:
        return torch.ones(self.A.batch, dtype=torch.bool, device=self.A.device)

    def _direct(self) -> Found:
        assert isinstance(self.A.inner, Dense)
        assert self.A.scale is not None
        _, basis = leading_left(self.A.inner.to_tensor() / self.A.scale, self.options.rank)
        return Found(self._extract(basis), self._everyone(), 0, 0)

    def _warm(self, init: Tensor) -> Found | None:
        """The result from `init`, or `None` if starting from nothing is better."""
        A, plan, options = self.A, self.plan, self.options
        if options.is_paper or options.is_fixed:
            width = min(max(plan.width - init.shape[1], PROBE_WIDTH), A.rows)
            fresh, steps = self._sketch(A, dataclasses.replace(plan, width=width))
            return self.refine(joined(init, fresh, self.context), steps)
        if init.shape[1] < options.rank:
            return None
        if not warm_start_pays(plan, A.shape, options.rank):
            return None
        checked = check_warm_start(A, init, options.tol, self.context)
        if checked is None:
            return None
        if checked.accurate and options.tol is None:
            return Found(self._rescaled(checked.triplets), self._everyone(), 0, 1)
        if plan.route is Route.FILTER:
            return None
        return self.refine(torch.cat([checked.triplets.Uh, checked.directions], dim=1), 0)

    def _filter(self) -> Found:
        A, rank, dense = self.A, self.options.rank, self.A.inner
        assert isinstance(dense, Dense)
        gram, size = normalised_gram(dense)
        A.scale = size.sqrt()
        basis, integration_steps = self._sketch(gram, self.plan)
        Uh, converged, steps = refine_by_filter(gram, basis, rank, self.context)
        triplets = self._rescaled(finish(A, Uh, self.context))
        return self._mended(triplets, converged, integration_steps, steps)

    def _lanczos(self) -> Found:
        A, plan, rank = self.A, self.plan, self.options.rank
        narrow = dataclasses.replace(plan, width=plan.block)
        start, integration_steps = self._sketch(A, narrow)
        # Under a limit, the basis stays within what was set aside for Krylov's.
        blocks = KRYLOV_DEPTH if self.options.max_memory else 2 * KRYLOV_DEPTH
        capacity = min(blocks * plan.width, A.rows)
        basis, converged, steps = refine_by_lanczos(A, start, rank, capacity, self.context)
        return self._mended(self._extract(basis), converged, integration_steps, steps)

    def _mended(
        self, triplets: Triplets, converged: Tensor, integration_steps: Tensor, steps: Tensor
    ) -> Found:
        """Block Krylov does again whichever matrices a quicker route could not vouch for."""
        A, rest = self.A.inner, (~converged).nonzero()[:, 0]
        if len(rest) > 0:
            plan = plan_route(Route.KRYLOV, A.rows, A.columns, self.options)
            if isinstance(A, Dense):
                A = A.select(rest)
            else:
                rest = torch.arange(A.batch, device=A.device)
            again = Run(A, plan, self.options, self.context).solve(None)
            for whole, part in zip(triplets, again.triplets, strict=True):
                whole[rest] = part
            converged[rest] = True if again.converged is None else again.converged
            steps[rest] += again.refinement_steps
        return Found(triplets, converged, integration_steps, steps)


def conclude(A: Matrix, found: Found, options: Options, *, direct: bool, measure: bool) -> Outcome:
    """Judge the triplets, apply the sign convention, and give NaN to non-finite matrices."""
    Uh, S, Vh = triplets = found.triplets
    finite = S.isfinite().all(-1)
    residuals, converged = torch.full_like(S, torch.nan), found.converged
    if measure or options.tol is not None:
        residuals = torch.maximum(
            residual_norms(A, triplets), residual_norms(A.adjoint(), triplets.adjoint())
        )
    if options.tol is not None:
        converged = residuals.amax(-1) <= options.tol
    elif converged is None and measure:
        relative = S / magnitude(S, -1)
        converged = value_errors(relative, residuals, 0.9 * relative[:, -1:]) <= PROMISED_ERROR
    poison = torch.where(finite, 1.0, torch.nan)[:, None].to(S.dtype)
    U, Vh = fix_phases(Uh.mH, Vh, poison[..., None])

    def counts(steps: Tensor | int) -> Tensor:
        return torch.zeros_like(finite, dtype=torch.int64) + steps

    return Outcome(
        U.contiguous(),
        (S * poison).contiguous(),
        Vh.contiguous(),
        finite,
        finite.clone() if converged is None else finite & converged,
        torch.full_like(finite, direct),
        counts(found.integration_steps),
        counts(found.refinement_steps),
        residuals * poison,
    )
