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
    LANCZOS = "block Lanczos on A Aᴴ, with narrow blocks: the fewest columns"
    POWER = "subspace iteration: fixed work on small matrices"
    FILTER = "Chebyshev filter on A Aᴴ, formed once"


class Access(enum.Enum):
    """What a matrix allows."""

    ENTRIES = "dense"
    CHEAP_PASSES = "products only, from memory"
    DEAR_PASSES = "products only, each a read of a file, a message or a call of unknown cost"


@dataclass(frozen=True)
class Plan:
    """`Options` with every choice made, for matrices that are at least as wide as tall."""

    route: Route
    sketches: int
    width: int
    block: int
    """The width of the sketches: below `width` on the Lanczos route, whose fallback has `width`."""
    integrator: Integrator
    cost: float


KRYLOV_DEPTH = 8
PROBE_WIDTH = 4

# Costs are in flops of a large matrix product that would take as long.
_READING = 16  # Reading a matrix takes as long as multiplying it by this many columns.
_EIGH = 8000  # Per entry. Small eigenproblems run far below the speed of products.
_SMALL_SIDE = 128
_GRAM_SIDE = 1024  # Beyond this, A Aᴴ is formed only if it is a small part of A's size.


def make_plan(
    rows: int, columns: int, dtype: torch.dtype, options: Options, access: Access
) -> Plan:
    """The cheapest plan that can deliver what `options` ask for."""
    routes = _candidates(rows, columns, dtype, options, access)
    plans = [plan_route(route, rows, columns, options, access) for route in routes]
    best = min(plans, key=lambda plan: plan.cost)
    blocks = 3 if best.route is Route.KRYLOV else 2
    if access is Access.ENTRIES and options.is_automatic and blocks * best.width >= rows:
        return plan_route(Route.DIRECT, rows, columns, options)
    return best


def plan_route(
    route: Route, rows: int, columns: int, options: Options, access: Access = Access.ENTRIES
) -> Plan:
    """The plan for one given route."""
    oversample = options.oversample
    if oversample is None:
        oversample = _default_oversample(route, options.rank)
    width = rows if route is Route.DIRECT else min(options.rank + oversample, rows)
    block = _lanczos_block(options, access) if route is Route.LANCZOS else width
    sketches = options.sketches or (8 if options.is_paper else 2)
    integrator = options.integrator or (
        KolmogorovNagumo()
        if options.is_paper
        else KolmogorovNagumo(tol=0.0, max_steps=1 if sketches <= 2 else 3)
    )
    cost = _cost(route, rows, columns, options.rank, block)
    return Plan(route, sketches, width, block, integrator, cost)


def warm_start_pays(plan: Plan, shape: tuple[int, int, int], rank: int) -> bool:
    """Whether checking an earlier result is cheaper than following `plan` from nothing."""
    batch, rows, columns = shape
    if rank + 4 * PROBE_WIDTH > rows or plan.route is Route.DIRECT:
        return False
    probes = 2 * min(3 + math.log2(batch), 8)  # The slowest matrix of a batch sets the steps.
    products = 2 * _product(rows, columns, rank + PROBE_WIDTH)
    products += probes * _product(rows, columns, PROBE_WIDTH)
    cost = products + _EIGH * (3 * rank**2 + 2 * (4 * PROBE_WIDTH) ** 2)
    # A check that fails is wasted, so it must promise a clear gain.
    return plan.route is Route.KRYLOV or cost < 0.7 * plan.cost


def _candidates(
    rows: int, columns: int, dtype: torch.dtype, options: Options, access: Access
) -> list[Route]:
    dense = access is Access.ENTRIES
    if options.is_paper:
        return [Route.PAPER]
    if options.is_fixed:
        small = dense and rows <= _SMALL_SIDE and dtype.to_real() == torch.float32
        return [Route.POWER if small else Route.KRYLOV]
    plain = options.tol is None and options.power_iters == 0 and options.sampling == "gaussian"
    if not plain or access is Access.DEAR_PASSES:
        return [Route.KRYLOV]
    has_room = 4 * (options.rank + _lanczos_block(options, access)) <= rows
    if not dense:  # Krylov's work on the long side would outweigh a sparse product.
        return [Route.LANCZOS if has_room else Route.KRYLOV]
    may_form = rows <= _GRAM_SIDE or 8 * rows <= columns
    possible = {Route.KRYLOV: True, Route.LANCZOS: has_room, Route.FILTER: may_form}
    return [route for route, applies in possible.items() if applies]


def _lanczos_block(options: Options, access: Access) -> int:
    """The width that minimises the cost of the products, rounded to suit BLAS."""
    if options.oversample is not None:
        return options.rank + options.oversample
    reading = _READING if access is Access.ENTRIES else _READING / 4
    best = math.sqrt(options.rank * reading * 2 / 3.3)  # From `size` in `_cost`.
    unit = 4 if best < 18 else 16
    return max(8, unit * round(best / unit))


def _default_oversample(route: Route, rank: int) -> int:
    if route in (Route.FILTER, Route.POWER):
        # A filter converges by the gap to the end of the block; Krylov hardly depends on it.
        return 4 * math.ceil((rank + max(4, rank / 2)) / 4) - rank
    return 10 if route is Route.PAPER else max(8, rank // 8)


def _product(rows: int, columns: int, width: int) -> float:
    return 2.0 * rows * columns * max(width, 0.8 * (width + _READING))


def _cost(route: Route, rows: int, columns: int, rank: int, width: int) -> float:
    """For the steps that a slowly decaying spectrum takes."""
    product = _product(rows, columns, width)
    if route is Route.FILTER:
        small = 2 * _EIGH * width**2 + 30 * rows * width**2
        return 1.2 * rows**2 * columns + 8 * _product(rows, rows, width) + product + small
    if route is Route.LANCZOS:
        size = 2 * rank + 3.3 * width
        products = (2 * size / width + 1.5) * product + _product(rows, columns, rank)
        return products + _EIGH * (size**2 + 2 * rank**2) + 10 * rows * size**2
    return 11 * product + 2 * _EIGH * (4 * width) ** 2 + (100 * rows + 30 * columns) * width**2
