"""What `compensate` wrote."""

import dataclasses
from typing import Any

from ..report import LayerReport, format_table, refit_line


@dataclasses.dataclass(frozen=True, repr=False)
class CompensationReport:
    """What the adapter holds for each layer.

    Attributes:
        layers: one `LayerReport` for each selected weight. `parameters_before` counts the weight,
            and `parameters_after` its adapter. `error` is the share of the layer's error, by norm,
            that the adapter leaves before any refit.
        parameters: of the adapter, without the zeros that padding adds.
        ratio: `parameters` over those of the selected weights that differ and can take an adapter.
        refit_errors: the model's error on the held-out batches before and after the refit.
        notes: what to know before the adapter is served.

    Example:
        >>> import copy, tempfile
        >>> original = nn.Sequential(nn.Linear(64, 64))
        >>> pruned = copy.deepcopy(original)
        >>> pruned[0].weight.data[:, :2] = 0
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     compensate(pruned, original, folder + "/adapter", rank=2).parameters
        256
    """

    layers: tuple[LayerReport, ...]
    parameters: int
    ratio: float
    refit_errors: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return dataclasses.asdict(self)

    def __repr__(self) -> str:
        rows = [("layer", "shape", "rank", "parameters", "error left", "")]
        rows += [
            (
                layer.name,
                " x ".join(map(str, layer.shape)),
                str(layer.rank or "-"),
                f"{layer.parameters_after:,}",
                f"{layer.error:.3f}" if layer.rank else "-",
                layer.remark,
            )
            for layer in self.layers
        ]
        total = f"the adapter has {self.parameters:,} parameters, {self.ratio:.1%} of the weights'"
        lines = [format_table(rows, text_last=True), total, *refit_line(self.refit_errors)]
        return "\n".join([*lines, *self.notes])
