"""Truncated SVD for PyTorch: batched, differentiable, compilable."""

from . import _integrations as _integrations
from . import nn
from ._analysis.pca import PCAResult, pca
from ._analysis.uncertainty import Uncertainty, uncertainty
from ._analysis.update import downdate, update
from ._compression.compress import compress
from ._compression.report import CompressionReport, CompressionWarning, LayerReport
from ._compression.storage import load, save
from ._compression.swapping import decompress
from ._files.decompose import FileSVD, decompose_file
from ._integrators import Direct, Integrator, KolmogorovNagumo, Pairwise, WenYin
from ._matrices.operator import Operator
from ._op.api import isvd, isvd_ex, isvdvals, low_rank
from ._op.integrate import integrate
from ._op.results import ConvergenceWarning, Info, SVDResult, SVDResultEx

__all__ = [
    "CompressionReport",
    "CompressionWarning",
    "ConvergenceWarning",
    "Direct",
    "FileSVD",
    "Info",
    "Integrator",
    "KolmogorovNagumo",
    "LayerReport",
    "Operator",
    "PCAResult",
    "Pairwise",
    "SVDResult",
    "SVDResultEx",
    "Uncertainty",
    "WenYin",
    "compress",
    "decompose_file",
    "decompress",
    "downdate",
    "integrate",
    "isvd",
    "isvd_ex",
    "isvdvals",
    "load",
    "low_rank",
    "nn",
    "pca",
    "save",
    "uncertainty",
    "update",
]
