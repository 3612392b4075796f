"""Truncated SVD for PyTorch: batched, differentiable, compilable."""

import importlib
from typing import TYPE_CHECKING, Any

import torch

from . import _integrations as _integrations
from . import compat, nn
from ._analysis.pca import PCAResult, pca
from ._analysis.uncertainty import Uncertainty, uncertainty
from ._analysis.update import downdate, update
from ._compression.report import CompressionReport, CompressionWarning, LayerReport
from ._convergence import ConvergenceWarning
from ._files.decompose import FileSVD, decompose_file
from ._integrators import Direct, Integrator, KolmogorovNagumo, Pairwise, WenYin
from ._matrices.operator import Operator
from ._matrices.product import Product
from ._op.api import isvd, isvd_ex, isvdvals, low_rank
from ._op.integrate import integrate
from ._op.results import Info, SVDResult, SVDResultEx
from ._spectral.maps import soft_threshold, spectral_map
from ._spectral.truncate import Truncation, truncate

# These are imported on first use, to keep `import torch_isvd` quick.
if TYPE_CHECKING:
    from ._compression.compress import compress
    from ._compression.storage import load, save
    from ._compression.swapping import decompress

_LAZY = {"compress": "compress", "load": "storage", "save": "storage", "decompress": "swapping"}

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
    "Product",
    "SVDResult",
    "SVDResultEx",
    "Truncation",
    "Uncertainty",
    "WenYin",
    "compat",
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
    "soft_threshold",
    "spectral_map",
    "truncate",
    "uncertainty",
    "update",
]

# Results hold only tensors and plain values, so `torch.load` may rebuild them by default.
torch.serialization.add_safe_globals(
    [
        SVDResult,
        SVDResultEx,
        Info,
        Truncation,
        PCAResult,
        Uncertainty,
        FileSVD,
        CompressionReport,
        LayerReport,
    ]
)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"._compression.{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
