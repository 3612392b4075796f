"""The averaging step on its own."""

from typing import Any

from torch import Tensor

from .._integrators import Integrator, KolmogorovNagumo
from .._integrators.projector import most_central
from .._linalg.blocks import eps, flat, identity_like
from .._linalg.context import Context
from .._linalg.orthonormal import orthonormalize
from .._matrices.foreign import to_dense
from .._support.checks import check_dtype
from .._support.precision import full_precision, working_dtype
from .arguments import check_integrator


def integrate(bases: Any, *, integrator: Integrator | None = None, init: Any = None) -> Tensor:
    """The orthonormal basis whose projector is closest to the projectors of `bases`.

    The result is not differentiable.

    Args:
        bases: `(*, N, m, l)`, with orthonormal columns.
        integrator: the method; `KolmogorovNagumo()` by default.
        init: `(*, m, l)`, where iterative methods start. By default, the basis closest to the rest.

    Returns:
        `(*, m, l)`.

    Example:
        >>> import torch
        >>> angles = torch.tensor([-0.3, 0.3])
        >>> lines = torch.stack([angles.cos(), angles.sin()], dim=-1)[..., None]
        >>> integrate(lines).abs().round(decimals=2)
        tensor([[1.],
                [0.]])
    """
    integrator = KolmogorovNagumo() if integrator is None else integrator
    check_integrator(integrator)
    bases = to_dense(bases, "bases")
    _check_bases("bases", bases, 3)
    *batch, count, rows, width = bases.shape
    if count == 0:
        raise ValueError(f"bases must hold at least one basis, got shape {tuple(bases.shape)}")
    if init is not None:
        init = to_dense(init, "init")
        _check_bases("init", init, 2)
        if init.shape not in ((rows, width), (*batch, rows, width)):
            raise ValueError(
                f"init must have shape {(*batch, rows, width)}, got {tuple(init.shape)}"
            )
    dtype = working_dtype(bases.dtype)
    if bases.numel() == 0:
        return bases.new_empty(*batch, rows, width, dtype=dtype)
    with full_precision(bases.device):
        blocks = flat(bases.detach().to(dtype), 3).mH.resolve_conj().contiguous()
        if init is None:
            start = most_central(blocks)
        else:
            start = flat(init.detach().to(blocks).expand(*batch, rows, width)).mH
        average, _ = integrator.average(blocks, start)
        average, _ = orthonormalize(average, Context(0, bases.device))
    return average.mH.resolve_conj().contiguous().view(*batch, rows, width)


def _check_bases(name: str, bases: Tensor, dims: int) -> None:
    check_dtype(name, bases.dtype)
    if bases.ndim < dims or bases.shape[-1] > bases.shape[-2]:
        shape = "(*, N, m, l)" if dims == 3 else "(*, m, l)"
        raise ValueError(f"{name} must have shape {shape} with l <= m, got {tuple(bases.shape)}")
    if bases.numel() == 0:
        return
    with full_precision(bases.device):
        wide = bases.detach().to(working_dtype(bases.dtype))
        gram = wide.mH @ wide
    error = float((gram - identity_like(gram)).abs().max())
    if not error <= max(1e-3, 4 * eps(bases)):
        raise ValueError(
            f"{name} must have finite, orthonormal columns, but Qᴴ Q is off by {error:.1e}; "
            "orthonormalise them first, for example with torch.linalg.qr"
        )
