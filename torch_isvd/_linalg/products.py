"""Products of `(batch, rows, columns)` tensors: by a kernel where that is quicker, else by torch.

The first factor may have a batch of 1, which the others share.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._kernels import calls, library, small_calls
from .._support import devices, processor
from .blocks import LONG_SUM, is_column_major

# Past these sizes BLAS runs at full speed, and blocks its work for the caches better.
_KERNEL_WIDTH = 96
_KERNEL_SIDE = 1024
# A BLAS that uses the whole processor draws level at these, on matrices of `_BLAS_ENTRIES` or more.
_QUICK_BLAS_WIDTH = 48
_QUICK_BLAS_SIDE = 768
_BLAS_ENTRIES = 2**16
_NARROW_VECTOR_ENTRIES = 2**12  # From here, any BLAS beats kernels that have 16-byte vectors.
_COMPLEX_KERNEL_WIDTH = 96  # The real product has twice these rows, but is still read only once.
_HALF_KERNEL_WIDTH = 256  # Here BLAS also needs each panel converted first.
_COMPLEX_KERNEL_SIDE = _KERNEL_SIDE // 2  # The real Gram matrix has twice the side.

SKINNY_SUM = 1024
"""The most terms in one sum of a skinny product, which BLAS adds one by one."""

_LARGE = 2**21  # Entries of a matrix that do not fit in a CPU's cache beside the blocks.
_NARROW = 16  # The width from which BLAS prefers a large matrix as its first operand.
_STRIP = 256  # Columns; a row of them is a few cache lines.
_GRAM_TILE = 256  # Halving a smaller Gram matrix saves less than joining its tiles costs.


def multiply(block: Tensor, A: Tensor) -> Tensor:
    """`block @ A`."""
    if A.shape[1] > LONG_SUM:
        return _in_panels(A.shape[1], lambda part: multiply(block[..., part], A[:, part]))
    if suits_kernel(block, A):
        return calls.multiply(block, A)
    return _torch_multiply(block, A)


def _torch_multiply(block: Tensor, A: Tensor) -> Tensor:
    if A.is_conj():  # A batched product would make a conjugated copy of the matrix.
        return multiply(block.conj().resolve_conj(), A.conj()).conj().resolve_conj()
    if A.shape[1] > SKINNY_SUM and is_skinny(block.shape[1], A.shape[2], A):
        return _in_panels(A.shape[1], lambda x: multiply(block[..., x], A[:, x]), SKINNY_SUM)
    if A.shape[0] == 1 and A.numel() > _LARGE and not devices.is_accelerator(A.device):
        return _multiply_large(block, A)
    return torch.bmm(block.expand(A.shape[0], -1, -1), A)


def checked_multiply(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second` for equal batches, where no later check would notice a wrong product."""
    if first.shape[2] <= LONG_SUM and library.takes(first, second) and suits_kernel(first, second):
        product = calls.multiply(first, second)
        if small_calls.check_product(product, first, None, second):
            return product
    return torch.bmm(first, second)


def plain_multiply(block: Tensor, A: Tensor) -> Tensor:
    """`block @ A` by torch alone, for checking what the kernels made."""
    if A.is_conj():
        return plain_multiply(block.conj().resolve_conj(), A.conj()).conj().resolve_conj()
    step = SKINNY_SUM if A.is_cpu and max(block.shape[1], A.shape[2]) < _NARROW else LONG_SUM
    if A.shape[1] <= step:
        return torch.bmm(block, A)
    return _in_panels(A.shape[1], lambda x: torch.bmm(block[..., x], A[:, x]), step)


def multiply_twice(
    block: Tensor, A: Tensor, scale: Tensor, image: Tensor | None = None, is_split: bool = False
) -> Tensor:
    """`block @ A @ Aᴴ / scale²`, divided at each step so that nothing overflows.

    `image`, if given, receives `block @ A / scale`. `is_split` allows the kernels' 16-bit products.
    """
    if A.shape[2] > LONG_SUM:
        return _in_panels(
            A.shape[2],
            lambda x: multiply_twice(block, A[..., x], scale, _part(image, (..., x)), is_split),
        )
    if suits_twice_kernel(block, A) and _suit_scale_and_image(block, scale, image):
        return calls.multiply_twice(block, A, scale, image, is_split)
    count = _LARGE // (A.shape[1] * A.shape[2])
    if 1 < count < A.shape[0] // 2 and not devices.is_accelerator(A.device):
        # A few matrices at a time, so that the second product finds them in the cache.
        parts = (slice(start, start + count) for start in range(0, A.shape[0], count))
        return torch.cat([multiply_twice(block[x], A[x], scale[x], _part(image, x)) for x in parts])
    between = multiply(block, A).div_(scale)
    if image is not None:
        image.copy_(between)
    return multiply(between, A.mH).div_(scale)


def suits_twice_kernel(block: Tensor, A: Tensor) -> bool:
    """Whether one call of a kernel can take both products of `multiply_twice`."""
    return max(A.shape[1:]) <= LONG_SUM and suits_kernel(block, A)


def _suit_scale_and_image(block: Tensor, scale: Tensor, image: Tensor | None) -> bool:
    if image is not None:
        is_plain = not image.is_complex() or (image.stride(2) == 1 and not image.is_conj())
        if not (is_plain and library.takes_any(block, image)):
            return False
    return scale.dtype == block.dtype.to_real() and library.takes(scale)


def _part(tensor: Tensor | None, where: Any) -> Tensor | None:
    return None if tensor is None else tensor[where]


def combine(weights: Tensor, block: Tensor) -> Tensor:
    """`weights @ block` in the layout of `block`, so that no product pays for a transpose."""
    if is_column_major(block):
        return multiply(block.mT, weights.mT).mT
    return calls.multiply(weights, block) if suits_kernel(weights, block) else weights @ block


def subtract(block: Tensor, weights: Tensor, basis: Tensor) -> Tensor:
    """`block - weights @ basis` in one pass."""
    if is_column_major(block):
        return subtract(block.mT, basis.mT, weights.mT).mT
    if suits_kernel(weights, basis) and library.takes_any(block, basis):
        return calls.subtract_product(block, weights, basis)
    return torch.baddbmm(block, weights, basis, alpha=-1)


def project_out(block: Tensor, basis: Tensor) -> Tensor:
    """The part of `block` that is orthogonal to the orthonormal rows of `basis`."""
    return subtract(block, multiply(block, basis.mH), basis)


def gram(block: Tensor) -> Tensor:
    """`block @ blockᴴ`, computing only one of each pair of large off-diagonal tiles."""
    length = block.shape[2]
    if length > LONG_SUM:
        return _in_panels(length, lambda part: gram(block[..., part]))
    if suits_gram_kernel(block):
        return calls.gram(block)
    return _torch_gram(block)


def _torch_gram(block: Tensor) -> Tensor:
    rows = block.shape[1]
    if rows < _NARROW:
        return multiply(block, block.mH)
    if rows < _GRAM_TILE or devices.is_accelerator(block.device):
        return torch.bmm(block, block.mH)
    top, bottom = block[:, : rows // 2], block[:, rows // 2 :]
    corner = bottom @ top.mH
    upper = torch.cat([gram(top), corner.mH], dim=-1)
    return torch.cat([upper, torch.cat([corner, gram(bottom)], dim=-1)], dim=-2)


def is_skinny(rows: int, columns: int, operand: Tensor) -> bool:
    """Whether a product with so small a result goes to the unblocked loops of a CPU's BLAS."""
    return max(rows, columns) < _NARROW and operand.is_cpu and not library.reads(operand)


def suits_kernel(block: Tensor, A: Tensor) -> bool:
    """Whether a kernel takes `block @ A`. Only then may A be in half precision."""
    most = _COMPLEX_KERNEL_WIDTH if A.is_complex() else _KERNEL_WIDTH
    most, dtype = (_HALF_KERNEL_WIDTH, torch.float32) if A.itemsize == 2 else (most, A.dtype)
    is_suited = block.shape[1] <= most and block.dtype is dtype
    if not (is_suited and library.takes_any(block) and library.reads(A)):
        return False
    return not _is_blas_quicker(A, block.shape[1] > _QUICK_BLAS_WIDTH)


def suits_gram_kernel(A: Tensor) -> bool:
    """The same for `gram`."""
    most = _COMPLEX_KERNEL_SIDE if A.is_complex() else _KERNEL_SIDE
    is_suited = A.shape[1] <= most and library.reads(A)
    return is_suited and not _is_blas_quicker(A, A.shape[1] > _QUICK_BLAS_SIDE)


def _is_blas_quicker(A: Tensor, has_wide_result: bool) -> bool:
    """On this processor, for a product that the kernels could take."""
    _, rows, columns = A.shape
    if library.vector_bytes() == 16:
        return rows * columns >= _NARROW_VECTOR_ENTRIES and min(rows, columns) >= _NARROW
    is_large = has_wide_result and rows * columns >= _BLAS_ENTRIES
    return is_large and A.itemsize > 2 and processor.has_quick_blas()


def _in_panels(length: int, partial: Callable[[slice], Tensor], step: int = LONG_SUM) -> Tensor:
    """The sum of `partial` over slices of `length` that are short enough to be summed at once."""
    total = partial(slice(step))
    for start in range(step, length, step):
        total += partial(slice(start, start + step))
    return total


def _multiply_large(block: Tensor, A: Tensor) -> Tensor:
    """`block @ A` for one large matrix, in the form that a CPU's BLAS runs quickest."""
    width, by_columns = block.shape[1], is_column_major(A)
    # Strips help when they are contiguous, and when rows 4 KiB apart compete for cache sets.
    collide = A.stride(1) * A.dtype.itemsize % 4096 == 0
    if (width >= _NARROW if by_columns else collide) and A.shape[2] % _STRIP == 0:
        strips = A[0].unflatten(1, (-1, _STRIP)).transpose(0, 1)
        return torch.bmm(block.expand(len(strips), -1, -1), strips).transpose(0, 1).flatten(1)[None]
    if width >= _NARROW:
        return torch.bmm(A.mT, block.mT).mT
    return torch.bmm(A.mT, block.contiguous().mT).mT if by_columns else torch.bmm(block, A)
