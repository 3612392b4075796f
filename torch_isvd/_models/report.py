"""What `compress` did."""

import dataclasses
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

from .._support.extras import require

LARGE_SHARE = 0.005  # A parameter outside the layers is reported from this share of the model up.
RATIO_SLACK = 0.01  # What the ratio is promised to.
_RUINOUS_ERROR = 0.7  # Above this, a layer has lost half of its energy.


class CompressionWarning(UserWarning):
    """`compress` did less than was asked, or did it at a cost in quality.

    `compensate` warns with it too.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CompressionWarning)
        ...     compress(nn.Sequential(nn.Linear(8, 8)), rank=7)
        Traceback (most recent call last):
        torch_isvd.CompressionWarning: nothing was compressed: ...
    """


@dataclasses.dataclass(frozen=True)
class LayerReport:
    """One layer, or one parameter outside the layers.

    Attributes:
        name: the module's name, or the parameter's.
        shape: the dense weight's shape.
        rank: the rank in each group; `None` if the layer was left alone.
        parameters_before: of the layer, bias included.
        parameters_after: likewise.
        error: relative Frobenius error of the outputs if `calibrated`, else of the weight; before
            any refit.
        calibrated: whether calibration inputs reached the layer.
        skipped: why the layer was left alone, or `None`.

    Example:
        >>> (layer,) = compress(nn.Sequential(nn.Linear(60, 40)), rank=20).layers
        >>> layer.shape, layer.rank, layer.parameters_after
        ((40, 60), 20, 2040)
    """

    name: str
    shape: tuple[int, ...]
    rank: int | None
    parameters_before: int
    parameters_after: int
    error: float = 0.0
    calibrated: bool = False
    skipped: str | None = None

    @property
    def remark(self) -> str:
        """Why the layer was left alone, or else what `error` measures."""
        return self.skipped or ("output error" if self.calibrated else "weight error")


@dataclasses.dataclass(frozen=True, repr=False)
class CompressionReport:
    """What happened to each weight, and to the model.

    Attributes:
        layers: the selected layers, then the large parameters that cannot be factored.
        parameters_before: of the whole model.
        parameters_after: likewise.
        ratio: the share kept of the parameters in selected layers that were safe to factor.
        unselected: the layers and large parameters that `include` or `exclude` left out.
        refit_errors: the model's error on the held-out batches before and after the refit.

    Example:
        >>> report = compress(nn.Sequential(nn.Linear(60, 40)), rank=20)
        >>> report.parameters_before, report.parameters_after
        (2440, 2040)
    """

    layers: tuple[LayerReport, ...]
    parameters_before: int
    parameters_after: int
    ratio: float
    unselected: tuple[LayerReport, ...] = ()
    refit_errors: tuple[float, float] | None = None

    @property
    def model_ratio(self) -> float:
        """The share kept of the whole model's parameters."""
        return self.parameters_after / max(self.parameters_before, 1)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return dataclasses.asdict(self) | {"model_ratio": self.model_ratio}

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
                layer.remark,
            )
            for layer in (*self.layers, *self.unselected)
        ]
        text = (
            f"{format_table(rows, text_last=True)}\n{self.ratio:.1%} of the replaceable layers' "
            f"parameters kept; the model went from {self.parameters_before:,} to "
            f"{self.parameters_after:,} ({self.model_ratio:.1%})"
        )
        return "\n".join([text, *refit_line(self.refit_errors)])

    def plot(self) -> Any:
        """A matplotlib figure of each layer's share kept and its error."""
        pyplot, count = require("matplotlib.pyplot", "plot"), len(self.layers)
        figure, (kept, error) = pyplot.subplots(
            1, 2, sharey=True, figsize=(9, 1.2 + 0.18 * count), layout="constrained"
        )
        names = [layer.name for layer in self.layers]
        kept.barh(names, [x.parameters_after / max(x.parameters_before, 1) for x in self.layers])
        error.barh(names, [layer.error for layer in self.layers], color="tab:red")
        kept.set(xlabel="share of parameters kept", ylabel="layer", ylim=(count - 0.4, -0.6))
        kept.tick_params(axis="y", labelsize=8)
        error.set(xlabel="relative error")
        return figure


def refit_line(errors: tuple[float, float] | None) -> list[str]:
    """A report's line on the refit, if there was one."""
    text = "the refit took the held-out error from {:.4g} to {:.4g}"
    return [text.format(*errors)] if errors else []


def summarize(
    layers: Sequence[LayerReport], total: int, safe: int, unselected: Sequence[LayerReport] = ()
) -> CompressionReport:
    """The report on a model of `total` parameters, of which `safe` could be factored."""
    saved = sum(layer.parameters_before - layer.parameters_after for layer in layers)
    ratio = 1 - saved / max(safe, 1)
    return CompressionReport(tuple(layers), total, total - saved, ratio, tuple(unselected))


def warn(message: str) -> None:
    """Attributed to the first caller outside torch_isvd."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("torch_isvd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CompressionWarning, stacklevel=level)


def some(names: Sequence[str]) -> str:
    """The first few of `names`, for a message."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def warn_of_shortfalls(report: CompressionReport, ratio: float | None, safe: int) -> None:
    """`ratio` is the one that was asked for, and `safe` as for `summarize`."""
    done = [layer for layer in report.layers if layer.rank]
    left = sorted(set(report.layers) - set(done), key=lambda x: (-x.parameters_before, x.name))
    why = some([f"{layer.name} ({layer.skipped})" for layer in left])
    unselected = sum(layer.parameters_before for layer in report.unselected)
    if not done and ratio != 1:
        warn(f"nothing was compressed: {why}")
    elif 2 * safe < report.parameters_before - unselected:
        warn(f"most of the model was out of reach, so {report.model_ratio:.0%} is kept: {why}")
    if done and ratio is not None and abs(report.ratio - ratio) > RATIO_SLACK:
        warn(
            f"ratio={ratio} was missed: {report.ratio:.3f} is kept, because the steps between "
            "ranks are too coarse for these layers"
        )
    ruined = sorted((x for x in done if x.error > _RUINOUS_ERROR), key=lambda x: -x.error)
    if ruined:
        advice = "" if all(x.calibrated for x in ruined) else "give calibration data, "
        names = some([f"{layer.name} ({layer.error:.2f})" for layer in ruined])
        warn(
            f"the relative error is above {_RUINOUS_ERROR} in {names}; check the model's quality, "
            f"and if it has suffered, {advice}keep more, or exclude these layers"
        )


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
