"""Elementary operations on blocks: `(batch, width, length)` tensors whose rows are vectors."""

import math

import torch
from torch import Tensor

LONG_SUM = 2**15
"""The most terms that one sum takes. In float32, ten million would lose several percent."""

_SMALL_BLOCK = 2**20  # Entries of which a copy costs less than a second reduction.


def eps(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).eps


def tiny(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).tiny


def flat(tensor: Tensor, dims: int = 2) -> Tensor:
    """`tensor` with everything before its last `dims` dimensions merged into one."""
    split = tensor.ndim - dims
    if split == 1:
        return tensor
    if split == 0:
        return tensor[None]
    return tensor.reshape(math.prod(tensor.shape[:split]), *tensor.shape[split:])


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def is_column_major(block: Tensor) -> bool:
    return block.stride(-1) != 1 and block.stride(-2) == 1


def row_norms(block: Tensor) -> Tensor:
    # PyTorch's norm of complex numbers is much slower than that of their real and imaginary parts.
    if block.is_complex() and block.stride(-1) == 1 and not block.is_conj():
        block = torch.view_as_real(block).flatten(-2)
    if block.shape[-1] <= LONG_SUM:
        return torch.linalg.vector_norm(block, dim=-1)
    return row_norms(torch.stack([row_norms(part) for part in block.split(LONG_SUM, -1)], dim=-1))


def row_dots(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product of matching rows."""
    return torch.linalg.vecdot(first, second).real


def magnitude(block: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """A safe divisor of the size of the largest entry along `dim`; NaN stays NaN."""
    if block.is_complex() or (type(block) is not Tensor or block.numel() <= _SMALL_BLOCK):
        largest = block.abs().amax(dim, keepdim=True)
    else:
        largest = torch.maximum(block.amax(dim, keepdim=True), -block.amin(dim, keepdim=True))
    return largest.clamp_min(tiny(block)).masked_fill(largest == 0, 1)
