"""Values and gradients of seeded batches, by every route, against float64 LAPACK."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from random import Random

import torch
from torch import Tensor

from torch_isvd import isvd, isvd_ex, low_rank

from .contract import LEAST_GAP
from .families import FAMILIES
from .kinds import as_operator
from .matrices import exact_svd, gradient, product
from .routes import backend, route

"""The promise, stated apart from the package's own constant so that it can catch a change there."""


@dataclass(frozen=True)
class Way:
    """How a batch is decomposed. `options` makes `isvd`'s from the batch and the rank."""

    route: str | None = None
    backend: str = ""
    convert: Callable = torch.clone
    options: Callable[[Tensor, int], dict] = lambda A, rank: {}


def _little_memory(A: Tensor, rank: int) -> dict:
    rows, columns = sorted(A.shape[-2:])
    width = min(rank + 8, rows)
    return {"max_memory": 4 * len(A) * width * (16 * rows + 4 * columns + 120 * width)}


def _warm(A: Tensor, rank: int) -> dict:
    """From before a direction rose to just above σ_k; half the time with noise."""
    U, S, Vh = isvd(A, min(rank + 1, *A.shape[-2:]), tol=1e-4)
    risen = torch.randint(max(rank - 3, 0), rank, ())
    kept = [j for j in range(S.shape[-1]) if j != risen][:rank]
    noise = [x + 0.01 * torch.randn_like(x) * x.std() for x in (U, Vh)]
    U, Vh = noise if torch.rand(()) < 0.5 else (U, Vh)
    return {"init": (U[..., kept], None, Vh[..., kept, :])}


WAYS = {
    "default": Way(),
    "default, no kernels": Way(backend="torch"),
    "default, accelerator plan": Way(backend="accelerator"),
    "direct": Way("direct"),
    "Lanczos, 8 wide": Way("narrow"),
    "Lanczos, 16 wide": Way("narrow 16"),
    "Lanczos, 16-bit products": Way("split"),
    "Lanczos, accelerator plan": Way("wide", "accelerator"),
    "Lanczos, accelerator plan in float16": Way("float16", "accelerator"),
    "subspace iteration": Way("subspace", "torch"),
    "operator": Way(convert=as_operator),
    "little memory": Way(convert=as_operator, options=_little_memory),
    "tol=1e-3": Way("narrow", options=lambda A, rank: {"tol": 1e-3}),
    "warm start": Way(convert=as_operator, options=_warm),
    "refine=4": Way(options=lambda A, rank: {"refine": 4}),
}


@dataclass
class Tally:
    errors: list[Tensor] = field(default_factory=list)
    """Of the matrices that counted as converged."""
    count: int = 0

    def add(self, errors: Tensor, converged: Tensor) -> None:
        self.errors.append(errors[converged])
        self.count += len(errors)

    @property
    def converged(self) -> float:
        return sum(map(len, self.errors)) / self.count

    @property
    def misses(self) -> int:
        return int((~(torch.cat(self.errors) <= 0.01)).sum())

    @property
    def worst(self) -> float:
        return float(torch.cat([torch.zeros(1), *self.errors]).max())

    def cells(self) -> list[object]:
        return [f"{self.count:,}", f"{self.converged:.3%}", self.misses, f"{self.worst:.2%}"]


def draws(families: Iterable[str], seeds: range, entries: int) -> Iterator[tuple[str, Tensor, int]]:
    for name in families:
        for seed in seeds:
            torch.manual_seed(seed)
            yield name, *FAMILIES[name](Random(f"{name} {seed}"), entries)


def value_errors(A: Tensor, rank: int, exact: Tensor, way: Way) -> tuple[Tensor, Tensor]:
    """Each matrix's worst relative error beyond ten rounding errors of σ₁, and who converged."""
    options = way.options(A, rank)
    with route(way.route), backend(way.backend):
        _, S, _, info = isvd_ex(way.convert(A), rank, **options)
    beyond = (S - exact[:, :rank]).abs() - 10 * torch.finfo(A.dtype).eps * exact[:, :1]
    return (beyond.clamp_min(0) / exact[:, :rank].clamp_min(1e-300)).amax(1), info.converged


def check_values(family: str, seed: int, entries: int, ways: Iterable[str]) -> dict[str, tuple]:
    """What `value_errors` gives for one batch, by way."""
    ((_, A, rank),) = draws([family], range(seed, seed + 1), entries)
    exact = torch.linalg.svdvals(A.double())
    return {way: value_errors(A, rank, exact, WAYS[way]) for way in ways}


def losses(A: Tensor, rank: int) -> dict[str, tuple[Callable, Callable]]:
    """Random linear losses, each through our call and through the exact SVD."""
    weights = torch.randn(A.shape)
    left, right = (torch.randn(*A.shape[:-2], side, 8) for side in A.shape[-2:])

    def along(block: Tensor, probes: Tensor) -> Tensor:
        """A linear function of the projector on `block`, which is never formed."""
        first, second = (block @ probes.to(block.dtype)).chunk(2, dim=-1)
        return (first * second).sum()

    def pair(loss: Callable) -> tuple[Callable, Callable]:
        return lambda A: loss(*isvd(A, rank)), lambda A: loss(*exact_svd(A, rank))

    return {
        "`low_rank`": (
            lambda A: (low_rank(A, rank) * weights).sum(),
            lambda A: (product(*exact_svd(A, rank)) * weights).sum(),
        ),
        "Left subspace": pair(lambda U, S, Vh: along(U.mT, left)),
        "Right subspace": pair(lambda U, S, Vh: along(Vh, right)),
    }


def has_gap(A: Tensor, rank: int) -> Tensor:
    """Where a gradient is promised. The reference also needs all the kept values to be distinct."""
    S = torch.nn.functional.pad(torch.linalg.svdvals(A.double()), (0, 1))
    rounding = 1000 * torch.finfo(A.dtype).eps * S[:, 0]
    gap = S[:, rank - 1] - S[:, rank]
    distinct = (-S[:, : rank + 1].diff() > 1e-9 * S[:, :1]).all(1)
    return (gap >= LEAST_GAP * S[:, rank - 1]) & (gap > rounding) & distinct


def sweep_gradients(
    batches: Iterable[tuple[str, Tensor, int]], ways: Iterable[str]
) -> dict[tuple[str, str], Tally]:
    tallies = defaultdict(Tally)
    for _, A, rank in batches:
        A = A[has_gap(A, rank)]
        for name, (ours, reference) in losses(A, rank).items() if len(A) else ():
            exact = gradient(reference, A.double())
            sizes = torch.linalg.matrix_norm(exact)
            is_defined = sizes.isfinite() & (sizes > 1e-9 / A.abs().amax((1, 2)))
            for way in ways:
                with route(WAYS[way].route), backend(WAYS[way].backend):
                    errors = torch.linalg.matrix_norm(gradient(ours, A) - exact) / sizes
                tallies[way, name].add(errors[is_defined], is_defined[is_defined])
    return tallies


GRADIENT_WAYS = [name for name, way in WAYS.items() if way == Way(way.route, way.backend)]
for name in (
    "subspace iteration",
    "Lanczos, 16-bit products",
    "Lanczos, accelerator plan in float16",
):
    GRADIENT_WAYS.remove(name)  # The planner never takes these for a gradient.
