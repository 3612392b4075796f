"""A rank constraint on a weight, as a parametrization."""

from typing import Any, TypeVar, Unpack

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._op.api import project
from .._op.arguments import Keywords
from .._op.dispatch import decompose
from .._planning.options import Request
from .._support.precision import working_dtype
from .._support.torch_private import is_transforming
from .._support.transforms import traceable_precision
from ._layers import RankModule

Module = TypeVar("Module", bound=nn.Module)

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)

_PROBES = 8  # Columns of the fingerprint. This many measure a change's norm to about 25 %.
_JUMP = 0.02  # A change by this share of the norm is over most optimiser steps, and under a reload.
_HISTORY = ("fingerprint", "earlier_U", "earlier_Vh", "jumped")


class RankConstraint(RankModule):
    """Projects a weight to its rank, starting from the factors of the last training step.

    A fingerprint of the weight tells three cases apart. After a small change, the call starts from
    the last factors. After a jump, it starts afresh and works to the default accuracy, whatever
    `refine` is. With no change it starts where the last call did, and so repeats that call's result
    exactly, as activation checkpointing needs.
    """

    U: Tensor
    Vh: Tensor
    fingerprint: Tensor
    """The fingerprint of the weight that `U` and `Vh` belong to; NaN if that is not known."""
    earlier_U: Tensor
    earlier_Vh: Tensor
    """What the call that found `U` and `Vh` started from."""
    jumped: Tensor
    """Whether that call started afresh."""

    def __init__(self, weight: Tensor, dim: int, rank: int, **options: Unpack[Keywords]) -> None:
        super().__init__(rank, **options)
        self.dim, matrix = dim, weight.detach().movedim(dim, 0).flatten(1)
        outcome = decompose(
            matrix, rank, {**options, "refine": None}, Request(core=True, warns=True)
        )
        self.register_buffer("U", outcome.U)
        self.register_buffer("Vh", outcome.Vh)
        self._forget_history()
        self.fingerprint = _fingerprint(matrix)
        self.options.pop("init", None)

    def forward(self, weight: Tensor) -> Tensor:
        moved = weight.movedim(self.dim, 0)
        matrix = moved.flatten(1)
        fingerprint = _fingerprint(matrix.detach()).to(self.fingerprint.dtype)
        unit = fingerprint.abs().amax()
        change, size = (
            ((x / unit).abs() ** 2).sum() for x in (fingerprint - self.fingerprint, fingerprint)
        )
        is_same = (fingerprint == self.fingerprint).all()
        jumped = torch.where(is_same, self.jumped, ~(change <= _JUMP**2 * size))
        U = torch.where(is_same, self.earlier_U, self.U)
        Vh = torch.where(is_same, self.earlier_Vh, self.Vh)
        options: Keywords = {**self.options, "init": (U, None, Vh)}
        outcome = project(matrix, self.rank, options, is_stale=jumped)
        # A transform of `torch.func` may not write to a buffer.
        if self.training and (torch.compiler.is_compiling() or not is_transforming()):
            is_finite = outcome.S.isfinite().all()
            updates = outcome.U, outcome.Vh, fingerprint, U, Vh, jumped
            for name, new in zip(("U", "Vh", *_HISTORY), updates, strict=True):
                buffer = getattr(self, name)
                buffer.copy_(torch.where(is_finite, new.detach(), buffer))
        assert outcome.product is not None
        return outcome.product.reshape(moved.shape).movedim(0, self.dim)

    def _forget_history(self) -> None:
        """The next call starts afresh."""
        history = _unknown_history(self.U, self.Vh)
        for name, value in zip(_HISTORY, history, strict=True):
            self.register_buffer(name, value)

    # Pickles and state dicts of release 0.1.0 have only `U` and `Vh`.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "fingerprint"):
            self._forget_history()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "U" in state_dict and prefix + "Vh" in state_dict:
            history = _unknown_history(state_dict[prefix + "U"], state_dict[prefix + "Vh"])
            for name, value in zip(_HISTORY, history, strict=True):
                state_dict.setdefault(prefix + name, value)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _unknown_history(U: Tensor, Vh: Tensor) -> tuple[Tensor, ...]:
    fingerprint = U.new_full((U.shape[0], _PROBES), torch.nan)
    return fingerprint, U.clone(), Vh.clone(), U.new_zeros((), dtype=torch.bool)


def _fingerprint(matrix: Tensor) -> Tensor:
    """The matrix times fixed columns that look random, and need no generator."""
    places = torch.arange(matrix.shape[1] * _PROBES, device=matrix.device).view(-1, _PROBES)
    # Squares modulo a prime are spread evenly, and have no period that a weight could share.
    prime = 2**31 - 1
    probes = (places * 48271 % prime) ** 2 % prime / prime - 0.5
    dtype = working_dtype(matrix.dtype)
    with traceable_precision(matrix.device):
        return matrix.to(dtype) @ probes.to(dtype)


def constrain_rank(
    module: Module, name: str = "weight", *, rank: int, **options: Unpack[Keywords]
) -> Module:
    """Make `module.<name>` the best approximation of this rank to a free parameter.

    A convolution's weight counts as the matrix of output channels by everything else. The free
    parameter starts as the present weight. Undo it with
    `torch.nn.utils.parametrize.remove_parametrizations`.

    Args:
        module: the module to change, in place.
        name: its tensor to constrain, which has at least two dimensions.
        rank: the highest rank that the tensor may have.
        options: those of `isvd`. `refine` fixes the work only while the weight changes by small
            steps.

    Returns:
        `module`.

    Example:
        >>> layer = constrain_rank(nn.Linear(40, 30), rank=4)
        >>> int(torch.linalg.matrix_rank(layer.weight))
        4
    """
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(f"name must be a tensor of {type(module).__name__}, got {name!r}")
    if weight.ndim < 2:
        raise ValueError(f"{name} must have at least 2 dimensions, got shape {tuple(weight.shape)}")
    constraint = RankConstraint(weight, int(isinstance(module, _TRANSPOSED)), rank, **options)
    parametrize.register_parametrization(module, name, constraint.train(module.training))
    return module
