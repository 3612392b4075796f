"""The fixed weights with which a check combines many vectors into one."""

import functools

import numpy as np
from torch import Tensor

from .arrays import to_device

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread most evenly over the unit interval.


def probe(count: int, like: Tensor) -> Tensor:
    """`(1, count)` real weights on the device of `like`, with sizes from 1 to 2 and mixed signs.

    None is near zero and no two are equal, so one bad vector, or two exchanged, always show.
    """
    return to_device(_weights(count, like.dtype.to_real().itemsize), like.device)


def probe_norm(count: int) -> float:
    return float(np.linalg.norm(_weights(count, 8)))


@functools.lru_cache(maxsize=256)
def _weights(count: int, itemsize: int) -> np.ndarray:
    places = np.arange(count)[None]
    signs = np.where(places * places * _GOLDEN % 1 < 0.5, 1, -1)
    return ((1 + places * _GOLDEN % 1) * signs).astype(f"f{itemsize}")
