"""An adapter at a lower rank."""

import warnings
from dataclasses import replace
from pathlib import Path

from ..._support.progress import progress
from .adapters import files_beside, folder_of, folder_writer, read_folder
from .contents import PEFT_PREFIX
from .factors import LoraPair, RankChoice
from .report import AdapterReport, LayerLoss
from .single_file import file_writer, find_file, read_file


def resize_lora(source: Path, output: Path, target: RankChoice, *, pad: bool) -> AdapterReport:
    """Write the best approximation of each layer's change, in the format that `source` has.

    Tensors other than factors are copied. `pad` fills every layer up to the largest rank.
    """
    if folder := folder_of(source):
        writer = folder_writer(output, folder, copies=files_beside(folder))
    else:
        writer = file_writer(output, source, file := find_file(source))
    with writer as write:
        adapter, report = read_folder(folder) if folder else read_file(file), AdapterReport([])
        for key in progress(list(adapter.layers), "resizing"):
            name, old = key.removeprefix(PEFT_PREFIX), adapter.layers[key]
            if not (old.A.to(old.B.dtype).isfinite().all() and old.B.isfinite().all()):
                raise ValueError(f"{name} in {source} has NaN or inf")
            if old.is_grouped:
                warnings.warn(f"{name} is a grouped convolution, and keeps its rank", stacklevel=2)
                new, lost = old, 0.0
            else:
                change = old.product(target.device)
                new, lost = target.factor(change, old.A.shape[1:], is_embedding=old.is_embedding)
            adapter.layers[key] = replace(new, A=new.A.to(old.A.dtype))
            report.layers.append(LayerLoss(name, _kind(old), new.rank, lost))
        report.notes.extend(adapter.settle_ranks(pad=pad))
        write(adapter)
    return report


def _kind(pair: LoraPair) -> str:
    if pair.experts > 1:
        return "experts"
    return "embedding" if pair.is_embedding else "convolution" if pair.A.ndim > 2 else "linear"
