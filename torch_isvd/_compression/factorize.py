"""From weights to factors, whether or not a model is at hand."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._linalg.blocks import identity_like, magnitude
from .._linalg.precision import full_precision
from .budget import Size, Target
from .calibration import Moments
from .report import CompressionReport, LayerReport
from .spectra import output_spectra, weight_spectra

Factors = dict[str, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Candidate:
    """A selected layer. `weight` is `(groups, outputs, inputs)`, or `None` if it must be left."""

    report: LayerReport
    weight: Tensor | None

    @classmethod
    def of(
        cls, name: str, shape: tuple[int, ...], parameters: int, weight: Tensor | str
    ) -> "Candidate":
        """`weight` is the matrices, or the reason to leave the layer alone."""
        if isinstance(weight, Tensor) and not weight.isfinite().all():
            weight = "its weight holds NaN or inf"
        report = LayerReport(name, shape, None, parameters, parameters)
        return (
            cls(replace(report, skipped=weight), None)
            if isinstance(weight, str)
            else cls(report, weight)
        )


def sizes_of(candidates: Mapping[str, Candidate]) -> dict[str, Size]:
    return {
        name: Size(tuple(item.weight.shape), item.report.parameters_before - item.weight.numel())
        for name, item in candidates.items()
        if item.weight is not None
    }


def factorize(
    candidates: Mapping[str, Candidate], target: Target, moments: Mapping[str, Moments], total: int
) -> tuple[Factors, CompressionReport]:
    """The factors of the weights that shrink, and the report on a model of `total` parameters."""
    sizes = sizes_of(candidates)
    computed = {
        name: most for name, size in sizes.items() if (most := target.rank_to_compute(size))
    }
    weights = {name: item.weight for name, item in candidates.items() if item.weight is not None}
    reports = {name: item.report for name, item in candidates.items()}
    for name in sizes:
        reports[name] = replace(reports[name], skipped="would not shrink at the rank it needs")
    factors: Factors = {}
    device = next((weight.device for weight in weights.values()), torch.device("cpu"))
    with torch.no_grad(), full_precision(device):
        spectra = weight_spectra({n: weights[n] for n in computed if n not in moments}, computed)
        spectra |= output_spectra(moments, computed)
        for name, rank in target.ranks(sizes, spectra).items():
            if rank is None:
                continue
            spectrum = spectra.pop(name)
            factors[name] = spectrum.factors(weights[name], rank)
            if name in moments:
                error = _output_error(
                    moments[name], spectrum.left[..., :rank], spectrum.reader[:, :rank]
                )
            else:
                error = _weight_error(weights[name], *factors[name])
            after, calibrated = sizes[name].parameters(rank), name in moments
            reports[name] = replace(
                reports[name],
                rank=rank,
                parameters_after=after,
                error=error,
                calibrated=calibrated,
                skipped=None,
            )
    saved = sum(layer.parameters_before - layer.parameters_after for layer in reports.values())
    ratio = 1 - saved / max(sum(size.parameters() for size in sizes.values()), 1)
    return factors, CompressionReport(tuple(reports.values()), total, total - saved, ratio)


def _weight_error(weight: Tensor, left: Tensor, right: Tensor) -> float:
    weight = weight.to(right.dtype)
    unit = magnitude(weight, (0, 1, 2))
    return float((((weight - left @ right) / unit).norm() / (weight / unit).norm()).nan_to_num())


def _output_error(sums: Moments, left: Tensor, reader: Tensor) -> float:
    if sums.basis is not None:
        left, reader = sums.basis.mH @ left, reader @ sums.basis
    lost = identity_like(sums.outputs) - left @ reader
    error = (lost @ sums.outputs * lost.conj()).sum().real.clamp_min(0)
    return float((error / sums.outputs.diagonal(dim1=-2, dim2=-1).real.sum()).sqrt().nan_to_num())
