"""Options are checked here, once, and packed into the plain values that cross the dispatcher."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor

from .._checks import check_count, check_dtype, check_number
from .._integrators import INTEGRATORS, Integrator
from .._matrices.foreign import factors_from
from .._stages.options import Options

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


_NAMES = tuple(Keywords.__annotations__)

Packed = tuple[Any, ...]
PACKED_SCHEMA = (
    "SymInt rank, SymInt? sketches, SymInt? oversample, SymInt power_iters, SymInt? refine, "
    "float? tol, str sampling, SymInt? max_memory, SymInt seed, str? integrator, float[] settings"
)


def pack(rank: int, keywords: Keywords) -> Packed:
    """Check everything that does not depend on A. A seed that is no int is left to `draw_seed`."""
    for name in keywords:
        if name not in _NAMES:
            raise TypeError(f"unexpected argument {name!r}; the options are {', '.join(_NAMES)}")

    def count(name: str, minimum: int) -> int | None:
        value = keywords.get(name)
        return None if value is None else check_count(name, value, minimum)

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
    return (
        check_count("rank", rank),
        count("sketches", 1),
        count("oversample", 0),
        check_count("power_iters", keywords.get("power_iters", 0)),
        count("refine", 0),
        None if tol is None else check_number("tol", tol),
        sampling,
        count("max_memory", 1),
        check_count("seed", seed, -(2**63)) % 2**62,
        None if integrator is None else integrator.name,
        [] if integrator is None else integrator.settings(),
    )


def unpack(packed: Packed, drawn_seed: Tensor | None = None) -> Options:
    """The inverse of `pack`."""
    *values, seed, name, settings = packed
    integrator = None if name is None else INTEGRATORS[name].from_settings(settings)
    seed = seed if drawn_seed is None else int(drawn_seed)
    return Options(*values, seed=seed, integrator=integrator)  # type: ignore[misc]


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
        torch._dynamo.graph_break(msg=message)  # The one way a message survives fullgraph=True.
        if torch.compiler.is_compiling():
            raise TypeError(message)
    return torch.randint(2**62, (), device=seed.device, generator=seed)


def check_call(A: Any, rank: int, keywords: Keywords) -> Packed:
    """Check A's dtype and shape, and every option but `init`."""
    check_dtype("A", A.dtype)
    if len(A.shape) < 2:
        raise ValueError(f"A must have at least 2 dimensions, got shape {tuple(A.shape)}")
    packed = pack(rank, keywords)
    check_rank(rank, A.shape)
    return packed


def check_rank(rank: int, shape: Sequence[int]) -> None:
    if rank > shape[-2] or rank > shape[-1]:
        raise ValueError(
            f"rank must be at most min(m, n) for A of shape {tuple(shape)}, got {rank}"
        )


def factors_of(name: str, result: object) -> tuple[Tensor, Any, Tensor]:
    """The first three fields of an earlier result. S is not checked: a warm start ignores it."""
    return factors_from(name, result)


def check_init(
    init: Any, shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """The warm start's `U` and `Vh`, detached, in `dtype`, and broadcast over A's batch."""
    if init is None:
        return None, None
    U, _, Vh = factors_of("init", init)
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
