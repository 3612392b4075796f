"""An adapter at a lower rank."""

import warnings
from dataclasses import replace
from pathlib import Path

from ..._matrices.product import Product
from ..._support.progress import progress
from .adapters import adapter_writer, read_adapter
from .factors import RankChoice
from .report import AdapterReport, LayerLoss


def resize_lora(source: Path, output: Path, target: RankChoice) -> AdapterReport:
    """Write the best approximation of each layer's change. Other tensors are carried over."""
    with adapter_writer(output, source) as write:
        adapter, losses = read_adapter(source), []
        for name, old in progress(list(adapter.layers.items()), "resizing"):
            if not (old.A.isfinite().all() and old.B.isfinite().all()):
                raise ValueError(f"{name} in {source} has NaN or inf")
            kind = (
                "embedding" if old.is_embedding else "convolution" if old.A.ndim > 2 else "linear"
            )
            if old.B.shape[1] != old.rank:
                warnings.warn(f"{name} is a grouped convolution, and keeps its rank", stacklevel=2)
                losses.append(LayerLoss(name, kind, old.rank, 0.0))
                continue
            change = Product(*(x.flatten(1).to(target.device, old.B.dtype) for x in (old.B, old.A)))
            new, lost = target.factor(change, old.A.shape[1:], is_embedding=old.is_embedding)
            adapter.layers[name] = replace(new, A=new.A.to(old.A.dtype))
            losses.append(LayerLoss(name, kind, new.rank, lost))
        write(adapter)
    return AdapterReport(losses, [])
