"""Ways to average sketched subspaces: to maximise `tr(Qᴴ P̄ Q)` for the mean projector P̄."""

from .base import Integrator
from .direct import Direct
from .kolmogorov_nagumo import KolmogorovNagumo
from .pairwise import Pairwise
from .wen_yin import WenYin

INTEGRATORS: dict[str, type[Integrator]] = {
    kind.name: kind for kind in (KolmogorovNagumo, WenYin, Pairwise, Direct)
}

__all__ = ["INTEGRATORS", "Direct", "Integrator", "KolmogorovNagumo", "Pairwise", "WenYin"]
