"""Truncated SVD for PyTorch: batched, differentiable, compilable."""

from . import nn
from ._analysis.pca import PCAResult, pca
from ._analysis.uncertainty import Uncertainty, uncertainty
from ._analysis.update import downdate, update
from ._compression.compress import compress
from ._compression.report import CompressionReport, LayerReport
from ._compression.storage import load, save
from ._files.decompose import FileSVD, decompose_file
from ._integrators import Direct, Integrator, KolmogorovNagumo, Pairwise, WenYin
from ._matrices.operator import Operator
from ._matrices.product import Product
from ._op.api import isvd, isvd_ex, isvdvals, low_rank
from ._op.integrate import integrate
from ._op.results import ConvergenceWarning, Info, SVDResult, SVDResultEx
from ._spectral.truncate import Truncation, truncate

__all__ = [
    "CompressionReport",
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
    "Product",
    "SVDResult",
    "SVDResultEx",
    "Truncation",
    "Uncertainty",
    "WenYin",
    "compress",
    "decompose_file",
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
    "truncate",
    "uncertainty",
    "update",
]
