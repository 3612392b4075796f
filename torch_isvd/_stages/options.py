"""What the caller asked for, checked and in plain values."""

from dataclasses import dataclass

from .._integrators import Integrator


@dataclass(frozen=True)
class Options:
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
    integrator: Integrator | None = None

    @property
    def is_paper(self) -> bool:
        return self.refine == 0

    @property
    def is_fixed(self) -> bool:
        """Whether the shapes alone decide the work, so that no value is read back."""
        return bool(self.refine) and self.tol is None

    @property
    def is_automatic(self) -> bool:
        """Whether the caller left the method to the library."""
        unset = (self.sketches, self.oversample, self.refine, self.integrator)
        return unset == (None,) * 4 and self.power_iters == 0 and self.sampling == "gaussian"
