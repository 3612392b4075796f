"""The paths by which pickles name our classes and functions.

A pickle stores `module.name`. New pickles get the public module, which never moves. Those of
releases 0.1.0 and 0.2.0 name private modules, and these keep resolving.
"""

import functools
import importlib
import sys
import types
from collections.abc import Iterable
from typing import Any

import torch

# For each public module, the private modules that its names were once pickled under.
RELEASED_PATHS = {
    "torch_isvd": {
        "_analysis.pca": "PCAResult pca",
        "_analysis.uncertainty": "Uncertainty uncertainty",
        "_analysis.update": "downdate update",
        "_compression.compress": "compress",
        "_compression.report": "CompressionReport CompressionWarning LayerReport",
        "_compression.storage": "load save",
        "_compression.swapping": "decompress",
        "_convergence": "ConvergenceWarning",
        "_files.decompose": "FileSVD decompose_file",
        "_integrators.base": "Integrator",
        "_integrators.direct": "Direct",
        "_integrators.kolmogorov_nagumo": "KolmogorovNagumo",
        "_integrators.pairwise": "Pairwise",
        "_integrators.wen_yin": "WenYin",
        "_matrices.operator": "Operator",
        "_matrices.product": "Product",
        "_op.api": "isvd isvd_ex isvdvals low_rank",
        "_op.integrate": "integrate",
        "_op.results": "Info SVDResult SVDResultEx",
        "_spectral.maps": "soft_threshold spectral_map",
        "_spectral.truncate": "Truncation truncate",
    },
    "torch_isvd.nn": {
        "nn._constraint": "RankConstraint constrain_rank",
        "nn._factored": "LowRankConv1d LowRankConv2d LowRankConv3d LowRankEmbedding LowRankLinear",
        "nn._factored_parameters": "_new",
        "nn._layers": "ISVD LowRankProjection",
        "nn._losses": "ky_fan_norm tail_energy",
        "nn._pivoted": "PivotedLinear",
        "nn._spectral": "SoftThreshold SpectralMap",
    },
}
_RENAMED = {"_new": "_new_factored_module"}


def publish(namespace: dict[str, Any], names: Iterable[str]) -> None:
    """Make pickles and `help` attribute `names` to the module whose globals are `namespace`."""
    for name in names:
        namespace[name].__module__ = namespace["__name__"]


def keep_released_paths() -> None:
    """Stand in for each module of `RELEASED_PATHS` that has moved. The others are imported now."""
    for public, modules in RELEASED_PATHS.items():
        for private, names in modules.items():
            path = f"torch_isvd.{private}"
            if path not in sys.modules:
                sys.modules[path] = types.ModuleType(path)
                vars(sys.modules[path])["__getattr__"] = functools.partial(_find, public, names)


def _find(public: str, names: str, name: str) -> Any:
    if name not in names.split():
        raise AttributeError(name)
    return getattr(importlib.import_module(public), _RENAMED.get(name, name))


def allow_in_torch_load(classes: list[type]) -> None:
    """Let `torch.load(weights_only=True)` rebuild `classes`, under their old paths too."""
    old = [
        (kind, f"torch_isvd.{private}.{kind.__name__}")
        for kind in classes
        for private, names in RELEASED_PATHS["torch_isvd"].items()
        if kind.__name__ in names.split()
    ]
    torch.serialization.add_safe_globals([*classes, *old])
