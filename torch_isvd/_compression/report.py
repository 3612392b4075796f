"""What `compress` did."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._extras import require


@dataclasses.dataclass(frozen=True)
class LayerReport:
    """One selected layer.

    Attributes:
        name: the module's name.
        shape: the dense weight's shape.
        rank: the rank in each group; `None` if the layer was left alone.
        parameters_before: of the layer, bias included.
        parameters_after: likewise.
        error: relative Frobenius error of the outputs if `calibrated`, else of the weight.
        calibrated: whether calibration inputs reached the layer.
        skipped: why the layer was left alone, or `None`.
    """

    name: str
    shape: tuple[int, ...]
    rank: int | None
    parameters_before: int
    parameters_after: int
    error: float = 0.0
    calibrated: bool = False
    skipped: str | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class CompressionReport:
    """The selected `layers`, the whole model's parameter counts, and `ratio`.

    `ratio` is the share kept of the parameters in selected layers that were safe to replace.
    """

    layers: tuple[LayerReport, ...]
    parameters_before: int
    parameters_after: int
    ratio: float

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return dataclasses.asdict(self)

    def __repr__(self) -> str:
        rows = [("layer", "shape", "rank", "before", "after", "error", "")]
        rows += [
            (
                layer.name,
                " x ".join(map(str, layer.shape)),
                str(layer.rank or "-"),
                f"{layer.parameters_before:,}",
                f"{layer.parameters_after:,}",
                f"{layer.error:.3f}" if layer.rank else "-",
                layer.skipped or ("output error" if layer.calibrated else "weight error"),
            )
            for layer in self.layers
        ]
        return (
            f"{format_table(rows, text_last=True)}\n{self.ratio:.1%} of the replaceable layers' "
            f"parameters kept; the model went from {self.parameters_before:,} to "
            f"{self.parameters_after:,}"
        )

    def plot(self) -> Any:
        """A matplotlib figure of each layer's share kept and its error."""
        pyplot, count = require("matplotlib.pyplot", "plot"), len(self.layers)
        figure, (kept, error) = pyplot.subplots(
            1, 2, sharey=True, figsize=(9, 1.2 + 0.18 * count), layout="constrained"
        )
        names = [layer.name for layer in self.layers]
        kept.barh(names, [x.parameters_after / max(x.parameters_before, 1) for x in self.layers])
        error.barh(names, [layer.error for layer in self.layers], color="tab:red")
        kept.set(xlabel="share of parameters kept", ylim=(count - 0.4, -0.6))
        kept.tick_params(axis="y", labelsize=8)
        error.set(xlabel="relative error")
        return figure


def format_table(rows: Sequence[Sequence[str]], *, text_last: bool = False) -> str:
    """Aligned columns: names on the left, numbers on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    text = {0, len(widths) - 1} if text_last else {0}
    aligned = (
        [
            cell.ljust(widths[i]) if i in text else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)
