"""What an adapter kept and lost."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ..report import format_table


@dataclass(frozen=True)
class LayerLoss:
    """`energy_lost` is the share of the change's sum of squares; `error` is the root of that."""

    name: str
    kind: str
    rank: int
    energy_lost: float

    @property
    def error(self) -> float:
        return self.energy_lost**0.5


@dataclass(frozen=True)
class LeftOut:
    """A change that the adapter does not hold."""

    name: str
    reason: str
    relative_change: float | None
    """The norm of the change over that of the larger tensor; `None` if they cannot be compared."""


@dataclass(frozen=True)
class AdapterReport:
    layers: list[LayerLoss]
    left_out: list[LeftOut]

    def to_dict(self) -> dict[str, Any]:
        return {
            "layers": [dataclasses.asdict(layer) | {"error": layer.error} for layer in self.layers],
            "left_out": [dataclasses.asdict(change) for change in self.left_out],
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
        if not self.left_out:
            return text
        changes = [("changed, but not in the adapter", "changed by", "why")]
        changes += [
            (x.name, "-" if x.relative_change is None else f"{x.relative_change:.2%}", x.reason)
            for x in self.left_out
        ]
        return f"{text}\n\n{format_table(changes, text_last=True)}"
