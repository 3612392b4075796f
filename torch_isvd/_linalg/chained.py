"""The four kernels of the Gram route in one pass over a batch, so that memory is read only once."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import calls, library
from .blocks import LONG_SUM

_CACHED_BYTES = 2**19  # Of matrices in use at once: part of one core's L2 cache.
_LONGEST_SIDE = 96  # Past this, arithmetic and not memory is the limit.
_SHORT_SIDE = 12  # Up to here, idle lanes in `eigh` cost less than leaving the cache.


class Factored(NamedTuple):
    squares: Tensor
    """The leading eigenvalues of `A Aᴴ`."""
    Uh: Tensor
    lengths: Tensor
    """Those of the rows of `Uh @ A`."""
    Vh: Tensor


def factor_in_one_pass(A: Tensor, count: int, rank: int) -> Factored | None:
    """With `count` eigenvalues. `None` if this would gain nothing, or the eigensolver stalls."""
    batch, rows, columns = A.shape
    threads, size = torch.get_num_threads(), rows * columns * A.itemsize
    if batch <= 4 * threads or rows > _LONGEST_SIDE or columns > LONG_SUM or not library.takes(A):
        return None
    lanes, fitting = library.lanes(A.dtype), _CACHED_BYTES // size
    if rows <= _SHORT_SIDE and fitting < lanes:
        grain = max(fitting, 1)
    else:
        grain = max(fitting // lanes, 1) * lanes
    if batch < 2 * threads * grain or grain * size > 2 * _CACHED_BYTES:
        return None
    with library.Chain(grain) as chain:
        squares, Uh, _ = calls.eigh(calls.gram(A), count, count - rank)
        Vh, factor = calls.orthonormalize(calls.multiply(Uh, A), overwrite=True)
    return Factored(squares, Uh, factor.diagonal(dim1=1, dim2=2), Vh) if chain.succeeded else None
