"""The door: every kind of input is checked here and sent down its path."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_dtype
from .._linalg.precision import working_dtype
from . import functions
from .arguments import Keywords, check_init, check_rank, draw_seed, pack
from .custom_ops import RAISE, WARN


def is_dense(A: object) -> bool:
    return isinstance(A, Tensor) and A.layout == torch.strided


def run(A: Any, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    """The product (if `flags` ask for it), the factors, and the fields of `Info`."""
    return run_dense(A, rank, keywords, flags)


def run_dense(A: Tensor, rank: int, keywords: Keywords, flags: int) -> tuple[Tensor, ...]:
    check_dtype("A", A.dtype)
    if A.ndim < 2:
        raise ValueError(f"A must have at least 2 dimensions, got shape {tuple(A.shape)}")
    packed = pack(rank, keywords)
    check_rank(rank, A.shape)
    U, Vh = check_init(keywords.get("init"), A.shape, working_dtype(A.dtype), A.device)
    if torch.compiler.is_compiling():
        flags -= flags & (RAISE + WARN)
    return functions.decompose(A, U, Vh, draw_seed(keywords), flags, packed)
