"""Layers, constraints and losses built on the truncated SVD."""

from ._constraint import constrain_rank
from ._factored import LowRankConv1d, LowRankConv2d, LowRankConv3d, LowRankEmbedding, LowRankLinear
from ._layers import ISVD, LowRankProjection
from ._losses import ky_fan_norm, tail_energy
from ._pivoted import PivotedLinear
from ._spectral import SoftThreshold, SpectralMap

__all__ = [
    "ISVD",
    "LowRankConv1d",
    "LowRankConv2d",
    "LowRankConv3d",
    "LowRankEmbedding",
    "LowRankLinear",
    "LowRankProjection",
    "PivotedLinear",
    "SoftThreshold",
    "SpectralMap",
    "constrain_rank",
    "ky_fan_norm",
    "tail_energy",
]
