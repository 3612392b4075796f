"""The cost model: which route, how wide, and how much at once."""

import enum
import math
from dataclasses import dataclass

import torch

from .._integrators import Integrator, KolmogorovNagumo
from .options import Options


class Route(enum.Enum):
    """How the basis is refined."""

    PAPER = "not at all"
    DIRECT = "no sketch: the basis would fill the short side"
    KRYLOV = "restarted block Krylov: the fewest products, and any accuracy"
    POWER = "subspace iteration: fixed work on small matrices"
    FILTER = "Chebyshev filter through A and Aᴴ"
    GRAM_FILTER = "Chebyshev filter on A Aᴴ, formed once"


@dataclass(frozen=True)
class Plan:
    """`Options` with every choice made, for matrices that are at least as wide as tall."""

    route: Route
    sketches: int
    width: int
    integrator: Integrator
    cost: float


KRYLOV_DEPTH = 8
PROBE_WIDTH = 4

# Costs are in flops of a large matrix product that would take as long.
_NARROWEST = 16  # A product with a narrower block is bound by memory, and no quicker.
_EIGH = 8000  # Per entry. Small eigenproblems run far below the speed of products.
_SMALL_SIDE = 128
_GRAM_SIDE = 1024  # Beyond this, A Aᴴ is formed only if it is a small part of A's size.


def make_plan(
    rows: int, columns: int, dtype: torch.dtype, options: Options, *, dense: bool
) -> Plan:
    """The cheapest plan that can deliver what `options` ask for."""
    if options.is_paper:
        routes = [Route.PAPER]
    elif options.is_fixed:
        small = dense and rows <= _SMALL_SIDE and dtype.to_real() == torch.float32
        routes = [Route.POWER if small else Route.KRYLOV]
    else:
        routes = [Route.KRYLOV]
        if dense and options.tol is None and options.power_iters == 0:
            routes.append(Route.FILTER)
            if options.sampling == "gaussian" and (rows <= _GRAM_SIDE or 8 * rows <= columns):
                routes.append(Route.GRAM_FILTER)
    plans = [plan_route(route, rows, columns, options) for route in routes]
    best = min(plans, key=lambda plan: plan.cost)
    blocks = 3 if best.route is Route.KRYLOV else 2
    if dense and options.is_automatic and blocks * best.width >= rows:
        return plan_route(Route.DIRECT, rows, columns, options)
    return best


def plan_route(route: Route, rows: int, columns: int, options: Options) -> Plan:
    """The plan for one given route."""
    oversample = options.oversample
    if oversample is None:
        oversample = _default_oversample(route, options.rank)
    width = rows if route is Route.DIRECT else min(options.rank + oversample, rows)
    sketches = options.sketches or (8 if options.is_paper else 2)
    integrator = options.integrator or (
        KolmogorovNagumo()
        if options.is_paper
        else KolmogorovNagumo(tol=0.0, max_steps=1 if sketches <= 2 else 3)
    )
    return Plan(route, sketches, width, integrator, _cost(route, rows, columns, width))


def warm_start_pays(plan: Plan, rows: int, columns: int, rank: int) -> bool:
    """Whether checking an earlier result is cheaper than following `plan` from nothing."""
    if rank + 4 * PROBE_WIDTH > rows or plan.route is Route.DIRECT:
        return False
    products = 3 * _product(rows, columns, rank) + 16 * _product(rows, columns, PROBE_WIDTH)
    cost = products + _EIGH * (3 * rank**2 + 2 * (4 * PROBE_WIDTH) ** 2)
    # A check that fails is wasted, so it must promise a clear gain.
    return plan.route is Route.KRYLOV or cost < 0.7 * plan.cost


def _default_oversample(route: Route, rank: int) -> int:
    if route in (Route.FILTER, Route.GRAM_FILTER):
        # A filter converges by the gap to the end of the block; Krylov hardly depends on it.
        return 4 * math.ceil((rank + max(4, rank / 2)) / 4) - rank
    return 10 if route is Route.PAPER else max(8, rank // 8)


def _product(rows: int, columns: int, width: int) -> float:
    return 2.0 * rows * columns * max(width, _NARROWEST)


def _cost(route: Route, rows: int, columns: int, width: int) -> float:
    """For the steps that a slowly decaying spectrum takes."""
    product = _product(rows, columns, width)
    small = 2 * _EIGH * width**2 + 30 * rows * width**2
    if route is Route.GRAM_FILTER:
        return 1.2 * rows**2 * columns + 8 * _product(rows, rows, width) + product + small
    if route is Route.FILTER:
        return 14 * product + small
    return 11 * product + 2 * _EIGH * (4 * width) ** 2 + (100 * rows + 30 * columns) * width**2
