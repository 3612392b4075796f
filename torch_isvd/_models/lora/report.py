"""What an adapter kept and lost."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from ..report import format_table


@dataclass(frozen=True)
class LayerLoss:
    """`energy_lost` is the share of the change's sum of squares; `error` is the root of that."""

    name: str
    kind: str
    rank: int
    energy_lost: float
    rounding: float = 0.0
    """An estimate of the share of that sum that is only rounding to 16 bits."""

    @property
    def error(self) -> float:
        return self.energy_lost**0.5


@dataclass(frozen=True)
class OtherChange:
    """A changed tensor that has no factors."""

    name: str
    reason: str
    relative_change: float | None
    """The norm of the change over that of the larger tensor; `None` if they cannot be compared."""


@dataclass(frozen=True)
class AdapterReport:
    layers: list[LayerLoss]
    left_out: list[OtherChange] = field(default_factory=list)
    stored_whole: list[OtherChange] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What to know before loading the adapter."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "layers": [dataclasses.asdict(layer) | {"error": layer.error} for layer in self.layers],
            "left_out": [dataclasses.asdict(change) for change in self.left_out],
            "stored_whole": [dataclasses.asdict(change) for change in self.stored_whole],
            "notes": self.notes,
        }

    def __str__(self) -> str:
        rows = [("layer", "kind", "rank", "energy lost", "error")]
        rows += [
            (x.name, x.kind, str(x.rank), f"{x.energy_lost:.2%}", f"{x.error:.3f}")
            for x in self.layers
        ]
        text = (
            f"{format_table(rows)}\n\n"
            "energy lost  the share of the layer's change (its sum of squares) that is dropped\n"
            "error        the norm of what is dropped, over the norm of the change"
        )
        tables = [
            _table_of(title, changes)
            for title, changes in (
                ("stored whole", self.stored_whole),
                ("changed, but not in the adapter", self.left_out),
            )
            if changes
        ]
        return "\n\n".join([text, *tables, *self.notes])


def _table_of(title: str, changes: list[OtherChange]) -> str:
    rows = [(title, "changed by", "why")]
    rows += [
        (x.name, "-" if x.relative_change is None else f"{x.relative_change:.2%}", x.reason)
        for x in changes
    ]
    return format_table(rows, text_last=True)
