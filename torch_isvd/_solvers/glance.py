"""A glance at how fast the spectrum falls, for when that decides which route is cheapest.

A wrong guess costs time and no accuracy: the judge does not see it.
"""

import math

import torch

from .._linalg.blocks import eps, magnitude
from .._linalg.context import Context
from .._linalg.orthonormal import ROUGH, orthonormalize
from .._matrices.dense import Dense
from .._planning.attempt import Decay, Glimpse
from .._planning.plan import GLANCE_MATRICES, GLANCE_WIDTH

# The fall is that of log Σσ² over the values left, from a sketch's second quarter to its last.
_FAST_FALL = 1.5  # Between σⱼ = 1/j, which gives 0.8, and 1/j², which gives 2.5.
# Flatness is judged from the first quarter on, past one large value such as a mean's.
_FLAT_FALL = 1.3  # Times the fall of equal values; more as the matrix is squarer, as noise falls.
_SQUARE_FALL = 0.9
_NOISE = 0.04  # Of such a fall, from the sketch's randomness.
_SHALLOW = 1e-4  # Of θ₁. Split products resolve a θ this small, and this guess at it runs low.
_RESOLVED = 500  # G resolves a value while θ / θ₁ is this many rounding errors.


def glance(A: Dense, rank: int, context: Context) -> Glimpse:
    """From one narrow sketch of a few matrices.

    What row j of a sketch adds to those before it is about the norm of A past its first j values.
    """
    few = A.select(torch.arange(min(A.batch, GLANCE_MATRICES), device=A.device))
    quarter = min(GLANCE_WIDTH, A.rows // 3) // 4
    sketch = few.right(context.gaussian(4 * quarter, A.columns, A.dtype))
    factor = orthonormalize(sketch / magnitude(sketch, (1, 2)), context, ROUGH)[1]
    lengths = factor.diagonal(dim1=1, dim2=2).real
    logs = (2 * lengths.clamp_min(eps(lengths) ** 2).log().mean(0)).tolist()
    early, late = (sum(logs[start * quarter :][:quarter]) / quarter for start in (1, 3))
    fall, first, last = early - late, 1.5 * quarter, 3.5 * quarter
    # Going on as a power of j, one value holds about a tenth of what is left.
    at_rank = late - logs[0] - (1 + fall / math.log(last / first)) * math.log(rank / last) - 2.3
    is_lost = at_rank < math.log(_RESOLVED * eps(lengths))
    if fall > _FAST_FALL or late - logs[0] < 2 * math.log(_RESOLVED * eps(lengths)):
        return Glimpse(Decay.STEEP if is_lost else Decay.FAST)
    # With under a full sketch, square noise cannot be told from σⱼ = j^-0.5.
    times = _FLAT_FALL + _SQUARE_FALL * A.rows / A.columns * (4 * quarter == GLANCE_WIDTH)
    flat = times * math.log((A.rows - quarter / 2) / (A.rows - last)) + _NOISE
    is_flat = sum(logs[1:quarter]) / (quarter - 1) - late < flat
    return Glimpse(Decay.FLAT if is_flat else Decay.SLOW, at_rank > math.log(_SHALLOW))
