"""What the caller asked for, checked, and in the plain values that cross the dispatcher."""

from collections.abc import Sequence
from typing import NamedTuple

from .._integrators import INTEGRATORS, Integrator
from .rank_rule import RankRule


class Options(NamedTuple):
    """The arguments of `isvd`. `None` leaves the choice to `plan.py`."""

    rank: int
    sketches: int | None = None
    oversample: int | None = None
    power_iters: int = 0
    refine: int | None = None
    tol: float | None = None
    sampling: str = "gaussian"
    max_memory: int | None = None
    seed: int = 0
    integrator_name: str | None = None
    integrator_settings: Sequence[float] = ()

    @property
    def integrator(self) -> Integrator | None:
        if self.integrator_name is None:
            return None
        return INTEGRATORS[self.integrator_name].from_settings(list(self.integrator_settings))

    @property
    def is_paper(self) -> bool:
        return self.refine == 0

    @property
    def is_fixed(self) -> bool:
        """Whether the shapes alone decide the steps, so that no accuracy is promised."""
        return self.refine is not None and (self.refine == 0 or self.tol is None)

    @property
    def is_automatic(self) -> bool:
        """Whether the caller left the method to the library."""
        unset = (self.sketches, self.oversample, self.refine, self.integrator_name)
        return unset == (None,) * 4 and self.power_iters == 0 and self.sampling == "gaussian"


class Request(NamedTuple):
    """What an entry point wants from the decomposition.

    Attributes:
        core: return S as the k x k matrix M of `_derivative/rules.py`, with U and V as subspaces.
        product: also return `U M Vᴴ`. It needs `core`.
        center: subtract each column's mean first.
        info: return the fields of `Info`. Their residuals cost two products.
        raises: raise if a matrix is not finite.
        warns: warn if a promised accuracy is not reached.
        derivative: one may be asked for. `_op/` finds that out, so entry points leave it unset.
        keeps_tail: return the discarded vectors for the derivative. `_op/` sets this too.
        rule: choose the rank from the values. That of `Options` is then only a first guess.
    """

    core: bool = False
    product: bool = False
    center: bool = False
    info: bool = False
    raises: bool = False
    warns: bool = False
    derivative: bool = False
    keeps_tail: bool = False
    rule: RankRule | None = None

    @property
    def needs_vectors(self) -> bool:
        """Whether the vectors must be accurate, and not only the values."""
        return self.core or self.derivative
