"""A search for wrong results: structured batches by every route, backend, dtype and vector size."""

import contextlib
import warnings
from random import Random
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

from torch_isvd import ConvergenceWarning, isvd_ex, low_rank
from torch_isvd._kernels import library, loading

from .contract import LEAST_GAP
from .families import log_uniform
from .kinds import as_operator
from .matrices import product, widened
from .routes import BACKENDS, ROUTES, backend, route
from .structured import structured

_DTYPES = (*[torch.float32] * 5, torch.float64, torch.complex64, torch.complex128, torch.bfloat16)
_KINDS = {"dense": torch.clone, "sparse": Tensor.to_sparse, "operator": as_operator}


class Trial(NamedTuple):
    seed: int
    shape: tuple[int, int, int]
    rank: int
    dtype: torch.dtype
    kind: str
    route: str | None
    backend: str
    vector_bytes: int


class Findings(NamedTuple):
    """Each tensor has an entry for every finite matrix."""

    errors: Tensor
    """The worst relative error of the values or the approximation, or the loss of orthogonality."""
    converged: Tensor
    gradient_errors: Tensor
    """Of `low_rank`'s: inf if it is not finite, and else 0 where none is promised."""
    warned: bool
    """Whether `low_rank` or its backward said that it had missed its promise."""


def draw(seed: int, entries: int, longest: int = 160) -> Trial:
    random = Random(f"trial {seed}")
    rows = round(log_uniform(random, 2, longest))
    columns = round(log_uniform(random, max(1, rows / 5), min(longest, 5 * rows)))
    batch = 1 if random.random() < 0.1 else max(1, min(entries // (rows * columns), entries // 200))
    rank, dtype = round(log_uniform(random, 0.6, min(rows, columns))), random.choice(_DTYPES)
    kind = "dense" if dtype is torch.bfloat16 else random.choice([*["dense"] * 10, *_KINDS])
    forced = random.choice([*[None] * len(ROUTES), *ROUTES]) if kind == "dense" else None
    choice, vector_bytes = random.choice(["", "", *BACKENDS]), random.choice([16, 32, 64])
    return Trial(seed, (batch, rows, columns), rank, dtype, kind, forced, choice, vector_bytes)


@contextlib.contextmanager
def vectors_of(most_bytes: int):
    """The kernels use an instruction set with vectors of at most this size."""
    if (usual := library.load()) is None:
        yield
        return
    chosen = loading.Library(usual.path, most_bytes=most_bytes)
    try:
        with mock.patch.object(loading, "_library_or_reason", return_value=chosen):
            yield
    finally:
        loading.Library(usual.path)


def examine(trial: Trial) -> Findings:
    A, rank = structured(trial.seed, trial.shape, trial.dtype), trial.rank
    weights = torch.randn(A.shape, dtype=torch.promote_types(A.dtype, torch.float32)).to(A.dtype)
    leaf, forced = A.clone().requires_grad_(), trial.route
    with backend(trial.backend), vectors_of(trial.vector_bytes):
        with route(forced):
            U, S, Vh, info = isvd_ex(_KINDS[trial.kind](A), rank)
        # The planner never takes subspace iteration for a gradient.
        with (
            route(None if forced == "subspace" else forced),
            warnings.catch_warnings(record=True) as seen,
        ):
            warnings.simplefilter("always")
            low_rank(leaf, rank).backward(weights)
    finite = A.isfinite().flatten(1).all(1)
    assert torch.equal(info.finite, finite), trial
    assert S[~finite].isnan().all(), trial
    A, U, S, Vh, weights, found = (widened(x[finite]) for x in (A, U, S, Vh, weights, leaf.grad))
    sizes = A.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    exact = torch.linalg.svd(A / sizes, full_matrices=False)
    rounding = torch.finfo(torch.promote_types(trial.dtype, torch.float32)).eps
    # Below the smallest normal number, rounding errors stop shrinking.
    top = exact.S[:, :1].clamp_min(torch.finfo(trial.dtype).tiny / sizes[:, 0])
    floor = (10 * rounding + max(A.shape[1:]) * torch.finfo(torch.float64).eps) * top
    errors = _errors(A / sizes, (U, S / sizes[:, 0], Vh), exact.S, floor)
    gradient_errors = _gradient_errors(found, weights, exact, rank, 1000 * rounding * top)
    gradient_errors = (gradient_errors - torch.finfo(trial.dtype).eps).clamp_min(0)
    is_finite = found.isfinite().flatten(1).all(1)
    warned = any(issubclass(x.category, ConvergenceWarning) for x in seen)
    return Findings(
        errors, info.converged[finite], gradient_errors.where(is_finite, torch.inf), warned
    )


def _errors(A: Tensor, factors: tuple, values: Tensor, floor: Tensor) -> Tensor:
    (U, S, Vh), rank = factors, factors[1].shape[1]
    each = ((S - values[:, :rank]).abs() - floor) / values[:, :rank].clamp_min(1e-300)
    best = values[:, rank:].norm(dim=1)
    excess = torch.linalg.matrix_norm(A - product(U, S, Vh)) - best - 10 * floor[:, 0]
    skews = [(x @ x.mH - torch.eye(rank)).abs().amax((1, 2)) for x in (U.mH, Vh)]
    errors = torch.stack([each.amax(1), excess / best.clamp_min(1e-300), *skews])
    return errors.amax(0).nan_to_num(torch.inf)


def _gradient_errors(found: Tensor, weights: Tensor, exact, rank: int, floor: Tensor) -> Tensor:
    """Against the truncation's derivative in the singular bases, which allows for kept ties."""
    U, S, Vh = exact
    inner, kept = U.mH @ weights @ Vh.mH, torch.arange(S.shape[1]) < rank
    mapped, across = S * kept, kept[:, None] != kept
    both = (kept[:, None] & kept).double()
    over_gaps = torch.where(
        across, (mapped[:, None] - mapped[..., None]) / (S[:, None] - S[..., None]), both
    )
    over_sums = torch.where(
        across, (mapped[:, None] + mapped[..., None]) / (S[:, None] + S[..., None]), both
    )
    core = (over_gaps * (inner + inner.mH) + over_sums * (inner - inner.mH)) / 2
    left, right = U[..., :rank], Vh[:, :rank]
    outside = (weights - U @ (U.mH @ weights)) @ right.mH @ right
    outside = outside + left @ left.mH @ (weights - weights @ Vh.mH @ Vh)
    expected = U @ core @ Vh + outside
    gaps = S[:, rank - 1] - torch.nn.functional.pad(S, (0, 1))[:, rank]
    is_promised = (gaps >= LEAST_GAP * S[:, rank - 1]) & (gaps > floor[:, 0])
    errors = torch.linalg.matrix_norm(found - expected) / torch.linalg.matrix_norm(expected)
    return errors.where(is_promised, 0).nan_to_num(0)
