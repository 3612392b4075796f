"""From weights to factors, whether or not a model is at hand."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._linalg.blocks import magnitude
from ..._support.precision import full_precision, working_dtype
from ..._support.progress import progress
from ..calibration.moments import Moments
from ..layers.factors import Factors, balance_, pivoted
from ..report import LayerReport
from ..tensor_store import TensorStore
from .budget import Size, Target
from .memory import Need, plan_memory
from .spectra import Spectrum, large_weight_spectrum, output_spectrum, weight_spectra


@dataclass(frozen=True)
class Candidate:
    """A weight that is safe to factor."""

    matrices: Callable[[], Tensor]
    """Gives it as `(groups, rows, columns)`. Holding it would keep it in memory to the end."""
    size: Size
    dtype: torch.dtype
    device: torch.device
    pivot_columns: bool = False


def unfit_values(matrices: Tensor) -> str | None:
    """Why a weight with these values cannot be factored; or `None`."""
    if matrices.is_meta:
        return "its weight has no data"
    return None if magnitude(matrices, (0, 1, 2)).isfinite() else "its weight holds NaN or inf"


class Factorizer:
    """Gathers the candidates' spectra, chooses the ranks, and forms the factors one by one."""

    def __init__(
        self,
        candidates: Mapping[str, Candidate],
        target: Target,
        max_memory: int | None,
        *,
        calibrated: bool,
    ) -> None:
        self._candidates, self._target = candidates, target
        self.sizes = {name: item.size for name, item in candidates.items()}
        target.check_reachable(self.sizes)
        choices = {name: target.choices(size) for name, size in self.sizes.items()}
        self._largest = {name: ranks[-1] for name, ranks in choices.items() if ranks}
        self._needs = {
            name: Need.of(self.sizes[name], rank, working_dtype(candidates[name].dtype).itemsize)
            for name, rank in self._largest.items()
        }
        devices = {item.device for item in candidates.values()} or {torch.device("cpu")}
        plans = (plan_memory(self._needs, max_memory, x, calibrated=calibrated) for x in devices)
        self.plan = min(plans, key=lambda plan: plan.limit)
        self.store = TensorStore(self.plan.spare)
        self._spectra: dict[str, Spectrum] = {}

    def add_moments(self, moments: dict[str, Moments]) -> None:
        """Decompose the moments, and empty the dict."""
        for name in progress(list(moments), "decomposing"):
            with own_arithmetic(self._candidates[name].device):
                spectrum = output_spectrum(moments.pop(name), self._largest[name], self.store)
            self._spectra[name] = spectrum

    def factors(self, reports: dict[str, LayerReport]) -> Iterator[tuple[str, Factors]]:
        """The factors of each weight that shrinks. `reports` is brought up to date."""
        self._add_weight_spectra()
        ranks = self._target.ranks(self.sizes, self._spectra)
        for name, size in self.sizes.items():
            spectrum, rank = self._spectra.pop(name, None), ranks.get(name)
            if spectrum is None or not rank:
                reason = "would not shrink at the rank it needs"
                if size.is_adapter:
                    reason = "the parameters gain more in other layers"
                reports[name] = replace(reports[name], skipped=reason)
                continue
            reports[name] = replace(
                reports[name],
                rank=rank,
                parameters_after=size.parameters(rank),
                error=float(spectrum.errors[rank]),
                calibrated=spectrum.calibrated,
            )
            yield name, _formed(self._candidates[name], spectrum, rank)

    def _add_weight_spectra(self) -> None:
        """For the weights that have no moments; those that are alike go in batches."""
        alike = defaultdict(list)
        for name, rank in self._largest.items():
            if name not in self._spectra:
                item = self._candidates[name]
                alike[item.size.shape, item.dtype, item.device, rank].append(name)
        batches = []
        for names in alike.values():
            count = max(self.plan.work // self._needs[names[0]].isvd, 1)
            batches += [names[start : start + count] for start in range(0, len(names), count)]
        for names in progress(batches, "decomposing"):
            weights = {name: self._candidates[name].matrices() for name in names}
            first, rank = names[0], self._largest[names[0]]
            with own_arithmetic(weights[first].device):
                if self._needs[first].isvd <= self.plan.work:
                    self._spectra.update(weight_spectra(weights, rank, self.store))
                else:
                    self._spectra[first] = large_weight_spectrum(weights[first], rank, self.store)


def _formed(candidate: Candidate, spectrum: Spectrum, rank: int) -> Factors:
    with own_arithmetic(candidate.device):
        left, right = spectrum.factors(candidate.matrices(), rank)
        if candidate.size.pivot:
            return pivoted(left, right, by_columns=candidate.pivot_columns)
        # The outputs' errors say which components need more precision in the output-side factor.
        has_outputs = spectrum.calibrated and not spectrum.transposed
        return Factors(*balance_(left, right, spectrum.errors if has_outputs else None))


@contextlib.contextmanager
def own_arithmetic(device: torch.device) -> Iterator[None]:
    """Switch off the caller's gradients, autocast, TF32 and default device."""
    is_usual = torch.get_default_device().type == "cpu"
    on_cpu = contextlib.nullcontext() if is_usual else torch.device("cpu")
    with torch.no_grad(), full_precision(device), on_cpu:
        yield
