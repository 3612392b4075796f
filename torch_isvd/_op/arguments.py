"""Options are checked here, once, and turned into plain values."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor

from .._integrators import INTEGRATORS, Integrator
from .._matrices.foreign import factors_from
from .._planning.options import Options
from .._support.checks import check_count, check_dtype, check_number
from .._support.precision import working_dtype
from .._support.torch_private import break_graph

Seed = int | torch.Generator | None
Sampling = Literal["gaussian", "columns"]


class Keywords(TypedDict, total=False):
    """The keyword arguments of `isvd`, which every entry point takes."""

    sketches: int | None
    oversample: int | None
    power_iters: int
    refine: int | None
    integrator: Integrator | None
    tol: float | None
    seed: Seed
    init: Any
    sampling: Sampling
    max_memory: int | None


OPTION_NAMES = tuple(Keywords.__annotations__)


def check_options(rank: int, keywords: Keywords) -> Options:
    """Check everything that does not depend on A. A seed that is no int is left to `draw_seed`."""
    for name in keywords:
        if name not in OPTION_NAMES:
            raise TypeError(
                f"unexpected argument {name!r}; the options are {', '.join(OPTION_NAMES)}"
            )

    tol, seed = keywords.get("tol"), keywords.get("seed", 0)
    sampling, integrator = keywords.get("sampling", "gaussian"), keywords.get("integrator")
    if sampling not in ("gaussian", "columns"):
        raise ValueError(f"sampling must be 'gaussian' or 'columns', got {sampling!r}")
    if integrator is not None:
        check_integrator(integrator)
    if seed is None or isinstance(seed, torch.Generator):
        seed = 0
    elif isinstance(seed, (bool, float, str, Tensor)):
        raise TypeError(f"seed must be an integer, None or a torch.Generator, got {seed!r}")
    return Options(
        rank=check_count("rank", rank),
        sketches=_optional_count(keywords, "sketches", 1),
        oversample=_optional_count(keywords, "oversample", 0),
        power_iters=check_count("power_iters", keywords.get("power_iters", 0)),
        refine=_optional_count(keywords, "refine", 0),
        tol=None if tol is None else check_number("tol", tol),
        sampling=sampling,
        max_memory=_optional_count(keywords, "max_memory", 1),
        seed=check_count("seed", seed, -(2**63)) % 2**62,
        integrator_name=None if integrator is None else integrator.name,
        integrator_settings=() if integrator is None else tuple(integrator.settings()),
    )


def _optional_count(keywords: Keywords, name: str, minimum: int) -> int | None:
    value = keywords.get(name)
    return None if value is None else check_count(name, value, minimum)


def with_drawn_seed(options: Options, seed: Tensor | None) -> Options:
    return options if seed is None else options._replace(seed=int(seed))


def check_integrator(integrator: object) -> None:
    if not isinstance(integrator, tuple(INTEGRATORS.values())):
        choices = ", ".join(f"{name}()" for name in INTEGRATORS)
        raise TypeError(f"integrator must be one of {choices} or None, got {integrator!r}")


def draw_seed(keywords: Keywords) -> Tensor | None:
    """A seed from the global generator or the caller's; `None` when the seed is an int."""
    seed = keywords.get("seed", 0)
    if seed is None:
        return torch.randint(2**62, (), device="cpu")
    if not isinstance(seed, torch.Generator):
        return None
    if torch.compiler.is_compiling():
        message = "seed cannot be a torch.Generator under torch.compile; pass an int or None"
        break_graph(message)
        if torch.compiler.is_compiling():
            raise TypeError(message)
    return torch.randint(2**62, (), device=seed.device, generator=seed)


def check_call(A: Any, rank: int, keywords: Keywords) -> Options:
    """Check A's dtype and shape, and every option but `init`."""
    check_dtype("A", A.dtype)
    if len(A.shape) < 2:
        raise ValueError(f"A must have at least 2 dimensions, got shape {tuple(A.shape)}")
    options = check_options(rank, keywords)
    check_rank(options.rank, A.shape)
    return options


def check_rank(rank: int, shape: Sequence[int]) -> None:
    if rank > shape[-2] or rank > shape[-1]:
        raise ValueError(
            f"rank must be at most min(m, n) for A of shape {tuple(shape)}, got {rank}"
        )


def check_init(init: Any, A: Any) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """The warm start's `U` and `Vh`, detached, in the working dtype, and in A's batch shape."""
    if init is None:
        return None, None
    U, _, Vh = factors_from("init", init)
    shape, dtype, device = A.shape, working_dtype(A.dtype), A.device
    U, Vh = U.detach(), Vh.detach()
    batch = tuple(shape[:-2])
    if U.ndim >= 2 and Vh.shape[-2:] == (shape[-1], U.shape[-1]) and U.shape[-1] != shape[-1]:
        Vh = Vh.mH  # It is V, as `compat` returns it.
    if not (
        U.ndim >= 2
        and tuple(U.shape[:-2]) in ((), batch)
        and U.shape[-2] == shape[-2]
        and Vh.shape == (*U.shape[:-2], U.shape[-1], shape[-1])
    ):
        raise ValueError(
            f"init has U of shape {tuple(U.shape)} and Vh of shape {tuple(Vh.shape)}, "
            f"which are not the factors of a matrix of A's shape {tuple(shape)}"
        )
    if (U.is_complex() or Vh.is_complex()) and not dtype.is_complex:
        raise TypeError(f"init is {U.dtype}, but A is real")
    U, Vh = U.to(device, dtype), Vh.to(device, dtype)
    return U.expand(*batch, -1, -1), Vh.expand(*batch, -1, -1)
