"""Layers, constraints and losses built on the truncated SVD."""

from .._models.layers.factored import (
    LowRankConv1d,
    LowRankConv2d,
    LowRankConv3d,
    LowRankEmbedding,
    LowRankLinear,
)
from .._models.layers.factored_parameters import _new_factored_module as _new_factored_module
from .._models.layers.pivoted import PivotedLinear
from .._support import pickling as _pickling
from ._constraint import RankConstraint as RankConstraint
from ._constraint import constrain_rank
from ._layers import ISVD, LowRankProjection
from ._losses import ky_fan_norm, tail_energy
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

# Users never name the last two, but their pickles do.
_pickling.publish(globals(), [*__all__, "RankConstraint", "_new_factored_module"])
