"""Elementary operations on blocks."""

import torch
from torch import Tensor


def eps(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).eps


def tiny(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).tiny


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def is_column_major(block: Tensor) -> bool:
    return block.stride(-1) != 1 and block.stride(-2) == 1


def combine(weights: Tensor, block: Tensor) -> Tensor:
    """`weights @ block` in the layout of `block`, so that no product pays for a transpose."""
    return (block.mT @ weights.mT).mT if is_column_major(block) else weights @ block


def subtract(block: Tensor, weights: Tensor, basis: Tensor) -> Tensor:
    """`block - weights @ basis` in one pass, for one batch dimension."""
    if is_column_major(block):
        return torch.baddbmm(block.mT, basis.mT, weights.mT, alpha=-1).mT
    return torch.baddbmm(block, weights, basis, alpha=-1)


def project_out(block: Tensor, basis: Tensor) -> Tensor:
    """The part of `block` that is orthogonal to the orthonormal rows of `basis`."""
    return subtract(block, block @ basis.mH, basis)


def row_norms(block: Tensor) -> Tensor:
    return torch.linalg.vector_norm(block, dim=-1)


def row_dots(first: Tensor, second: Tensor) -> Tensor:
    """The real inner product of matching rows."""
    return torch.linalg.vecdot(first, second).real


def magnitude(block: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """A safe divisor of the size of the largest entry along `dim`; NaN stays NaN."""
    if block.is_complex():
        largest = block.abs().amax(dim, keepdim=True)
    else:
        largest = torch.maximum(block.amax(dim, keepdim=True), -block.amin(dim, keepdim=True))
    return torch.where(largest == 0, 1, largest.clamp_min(tiny(block)))


def gram(block: Tensor) -> Tensor:
    """`block @ block.mH`, computing only one of each pair of large off-diagonal tiles."""
    rows = block.shape[-2]
    if rows < 256:
        return block @ block.mH
    top, bottom = block[..., : rows // 2, :], block[..., rows // 2 :, :]
    corner = bottom @ top.mH
    upper = torch.cat([gram(top), corner.mH], dim=-1)
    return torch.cat([upper, torch.cat([corner, gram(bottom)], dim=-1)], dim=-2)
