"""A quick look at how fast the spectrum falls, for when that decides which route is cheapest.

A wrong guess costs time and no accuracy: the stopping rule and the check do not see it.
"""

import math

from .._linalg.arrays import ignoring_nan, to_host
from .._linalg.blocks import eps, magnitude
from .._linalg.context import Context
from .._linalg.orthonormal import ROUGH, orthonormalize
from .._matrices.dense import Dense
from .attempt import Decay, SpectrumGuess
from .plan import PROBE_MATRICES, PROBE_WIDTH

# The fall is that of log Σσ² over the values left, from a sketch's second quarter to its last.
_FAST_FALL = 1.5  # Between σⱼ = 1/j, which gives 0.8, and 1/j², which gives 2.5.
# Flatness is measured from the first quarter on, past one large value such as a mean's.
_FLAT_FALL = 1.3  # Times the fall of equal values; more as the matrix is squarer, as noise falls.
_SQUARE_FALL = 0.9
_NOISE = 0.04  # Of such a fall, from the sketch's randomness.
_NEXT_SHARE = 0.1  # Where values fall as a power of j, one holds about this much of what is left.
_SHALLOW = 1e-4  # Of θ₁. 16-bit products resolve a θ this small, and this guess at it runs low.
_RESOLVED = 500  # G resolves a value while θ / θ₁ is this many rounding errors.


@ignoring_nan
def probe_spectrum(A: Dense, rank: int, context: Context) -> SpectrumGuess:
    """From one narrow sketch of a few matrices.

    What row j of a sketch adds to those before it is about the norm of A past its first j values.
    """
    quarter = min(PROBE_WIDTH, A.rows // 3) // 4
    sketch = A.select(slice(PROBE_MATRICES)).right(
        context.gaussian(4 * quarter, A.columns, A.dtype)
    )
    factor = orthonormalize(sketch / magnitude(sketch, (1, 2)), context, ROUGH)[1]
    lengths = factor.diagonal(dim1=1, dim2=2).real
    logs = 2 * to_host([lengths.clamp_min(eps(lengths) ** 2).log()])[0].mean(0)
    early, late = (float(logs[start * quarter :][:quarter].mean()) for start in (1, 3))
    fall, first, last = early - late, 1.5 * quarter, 3.5 * quarter
    # The logarithm of θₖ / θ₁, if the values go on as a power of j.
    exponent = 1 + fall / math.log(last / first)
    at_rank = float(late - logs[0]) - exponent * math.log(rank / last) + math.log(_NEXT_SHARE)
    resolved = math.log(_RESOLVED * eps(lengths))
    if fall > _FAST_FALL or late - logs[0] < 2 * resolved:
        return SpectrumGuess(Decay.STEEP if at_rank < resolved else Decay.FAST)
    # With under a full sketch, square noise cannot be told from σⱼ = j^-0.5.
    times = _FLAT_FALL + _SQUARE_FALL * A.rows / A.columns * (4 * quarter == PROBE_WIDTH)
    flat = times * math.log((A.rows - quarter / 2) / (A.rows - last)) + _NOISE
    is_flat = logs[1:quarter].mean() - late < flat
    return SpectrumGuess(Decay.FLAT if is_flat else Decay.SLOW, at_rank > math.log(_SHALLOW))
