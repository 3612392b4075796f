"""Layers, constraints and losses built on the truncated SVD."""

from ._constraint import constrain_rank
from ._layers import ISVD, LowRankProjection
from ._losses import ky_fan_norm, tail_energy
