"""The picture that `torch-isvd inspect --plot` draws: a panel for each kind of weight."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._support.extras import require

_MOST_LINES = 10  # matplotlib has ten colours, and repeats them after that.
_COLUMNS = 3
_MOST_PANELS = 300  # Beyond this the image is too tall for viewers to open.
_PANEL_INCHES = (5.0, 3.4)
_TITLE_CHARACTERS = 55  # What fits across a panel.
_LAYER_NUMBER = re.compile(r"(?<![^.])\d+(?![^.])")


def check_plot(path: Path, names: Sequence[str]) -> str:
    """The image format that `path` names. Raises if these weights cannot be drawn into it."""
    known = require("matplotlib.figure", "plot").Figure().canvas.get_supported_filetypes()
    image_format = path.suffix[1:].lower() or "png"
    if image_format not in known:
        raise ValueError(f"cannot draw into {path}; end its name in .png, .svg or .pdf")
    if len(_panels(names)) > _MOST_PANELS:
        raise ValueError(f"{len(names)} weights are too many to draw; choose some with --include")
    return image_format


def plot_spectra(spectra: Mapping[str, Sequence[float]]) -> Any:
    """A matplotlib figure of each weight's leading singular values."""
    ticker, panels = require("matplotlib.ticker", "plot"), _panels(spectra)
    columns = min(_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    size = (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.6)
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    figure.suptitle("Leading singular values of each weight\n(a steeper fall compresses better)")
    for place, (title, labels) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        for name, label in labels.items():
            values = spectra[name]
            note = "" if any(values) else " (all zero)" if values else " (NaN or inf)"
            marker = "o" if len(values) == 1 else None
            axes.plot(
                range(1, len(values) + 1), values, marker=marker, label=_literal(label) + note
            )
        if any(any(spectra[name]) for name in labels):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_formatter(ticker.LogFormatter())
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.set(xlabel="index (1 is the largest)", ylabel="singular value")
        axes.set_title(_literal(textwrap.fill(title, _TITLE_CHARACTERS)), fontsize=10)
        # Given the lines, the legend also shows those whose names start with an underscore.
        axes.legend(axes.lines, [line.get_label() for line in axes.lines], fontsize=8)
    return figure


def _literal(text: str) -> str:
    """matplotlib would take what is between two dollar signs for a formula."""
    return text.replace("$", r"\$")


def _panels(names: Iterable[str]) -> list[tuple[str, dict[str, str]]]:
    """Each panel's title, and the legend's label for each of its weights.

    Weights whose names differ only in a layer's number go together, and so do those left over.
    """
    alike = defaultdict(list)
    for name in names:
        alike[_LAYER_NUMBER.sub("*", name.removesuffix(".weight"))].append(name)
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for pattern, members in alike.items():
        for name in members:
            if len(members) > 1:
                groups[pattern][name] = "layer " + ".".join(_LAYER_NUMBER.findall(name))
            else:
                groups["weights that occur once"][name] = name.removesuffix(".weight")
    return [
        (title, dict(list(labels.items())[start : start + _MOST_LINES]))
        for title, labels in groups.items()
        for start in range(0, len(labels), _MOST_LINES)
    ]
