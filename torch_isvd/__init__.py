"""Truncated SVD for PyTorch: batched, differentiable, compilable."""

import importlib
from typing import TYPE_CHECKING, Any

from . import compat, nn
from ._analysis.pca import PCAResult, pca
from ._analysis.uncertainty import Uncertainty, uncertainty
from ._analysis.update import downdate, update
from ._files.decompose import FileSVD, decompose_file
from ._integrators import Direct, Integrator, KolmogorovNagumo, Pairwise, WenYin
from ._matrices.operator import Operator
from ._matrices.product import Product
from ._models import libraries as _libraries  # noqa: F401  It patches them once imported.
from ._models.report import CompressionReport, CompressionWarning, LayerReport
from ._op.api import isvd, isvd_ex, isvdvals, low_rank
from ._op.eigen import ieigh
from ._op.integrate import integrate
from ._op.results import EighResult, Info, SVDResult, SVDResultEx
from ._spectral.maps import soft_threshold, spectral_map
from ._spectral.rotation import nearest_rotation
from ._spectral.truncate import Truncation, truncate
from ._support import pickling as _pickling
from ._support.convergence import ConvergenceWarning
from ._support.options_help import show_options as _show_options

# These are imported on first use, to keep `import torch_isvd` quick.
if TYPE_CHECKING:
    from ._models.compensate import CompensationReport, compensate
    from ._models.compress import compress
    from ._models.storage.save_load import load, save
    from ._models.weights.swapping import decompress

_LAZY = {
    "CompensationReport": "compensate",
    "compensate": "compensate",
    "compress": "compress",
    "decompress": "weights.swapping",
    "load": "storage.save_load",
    "save": "storage.save_load",
}

__all__ = [
    "CompensationReport",
    "CompressionReport",
    "CompressionWarning",
    "ConvergenceWarning",
    "Direct",
    "EighResult",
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
    "compensate",
    "compress",
    "decompose_file",
    "decompress",
    "downdate",
    "ieigh",
    "integrate",
    "isvd",
    "isvd_ex",
    "isvdvals",
    "load",
    "low_rank",
    "nearest_rotation",
    "nn",
    "pca",
    "save",
    "soft_threshold",
    "spectral_map",
    "truncate",
    "uncertainty",
    "update",
]

_pickling.publish(globals(), set(__all__) - {*_LAZY, "compat", "nn"})
_pickling.keep_released_paths()
for _value in [*map(globals().get, __all__), *map(vars(nn).get, nn.__all__)]:
    _show_options(_value, isvd)
# Results hold only tensors and plain values, so `torch.load` may rebuild them by default.
_pickling.allow_in_torch_load(
    [
        SVDResult,
        SVDResultEx,
        EighResult,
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
    globals()[name] = getattr(importlib.import_module(f"._models.{_LAZY[name]}", __name__), name)
    _pickling.publish(globals(), [name])
    _show_options(globals()[name], isvd)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
