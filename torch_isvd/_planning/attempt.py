"""One attempt at a decomposition: its route, its start and its sizes."""

import enum
from typing import NamedTuple


class Route(enum.Enum):
    GRAM = "eigh of G = A Aᴴ"
    DOUBLED_GRAM = "eigh of G, formed in twice the precision"
    SVD = "the full SVD"
    DOUBLED_SVD = "the full SVD in float64, with none of our kernels: the last resort"
    PAPER = "sketches, integrated and not refined"
    LANCZOS = "sketches, refined by block Lanczos: the fewest products"
    SUBSPACE = "sketches, refined by shifted subspace iteration: the smallest eigenproblem"

    @property
    def is_direct(self) -> bool:
        """Whether the matrix is factored with no sketch."""
        return self in (Route.GRAM, Route.DOUBLED_GRAM, Route.SVD, Route.DOUBLED_SVD)


class Start(enum.Enum):
    """Where a sketched route starts, besides its random sketches."""

    COLD = "nowhere else"
    CHECKED = "`init`, multiplied once, while narrow sketches search for what it misses"
    JOINED = "`init`, refined together with narrow sketches"
    RENEWED = "the attempt before, whose basis had gathered too much rounding error"


class Decay(enum.Enum):
    """How the singular values fall near the cut."""

    FLAT = "as in noise and in trained weights"
    SLOW = "as j^-0.5 or 1 / j"
    FAST = "as 1 / j² or geometrically"
    STEEP = "fast, and to below what G resolves"


class SpectrumGuess(NamedTuple):
    """What a probe of the spectrum showed, or else what is assumed."""

    decay: Decay = Decay.SLOW
    is_shallow: bool = False
    """Whether the kept values are large enough, beside the first, for 16-bit products."""


DEFAULT_GUESS = SpectrumGuess()


class Attempt(NamedTuple):
    """A route with every choice made. The sizes and costs are 0 on a direct route."""

    route: Route
    cost: float
    """Seconds, as expected."""
    start: Start = Start.COLD
    width: int = 0
    """The rows of the block that each step multiplies."""
    capacity: int = 0
    """The most rows that the basis may hold."""
    steps: int = 0
    """As expected."""
    first_steps: int = 0
    """The steps before the stopping rule is first applied."""
    step_cost: float = 0.0
    check_cost: float = 0.0
    keeps_images: bool = False
    """Whether `Q A` is stored as the steps compute it, which saves the last pass over A."""
    is_low_precision: bool = False
    """Whether the basis is built from 16-bit products. The triplets are extracted by exact ones."""
    is_guarded: bool = True
    """If not, factorizations skip their safeguards, and a guarded attempt follows."""
