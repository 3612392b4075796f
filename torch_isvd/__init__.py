"""Truncated SVD for PyTorch: batched, differentiable, compilable."""

from . import nn
from ._analysis.pca import PCAResult, pca
from ._analysis.uncertainty import Uncertainty, uncertainty
from ._analysis.update import downdate, update
from ._integrators import Direct, Integrator, KolmogorovNagumo, Pairwise, WenYin
from ._matrices.operator import Operator
from ._op.api import isvd, isvd_ex, isvdvals, low_rank
from ._op.integrate import integrate
from ._op.results import ConvergenceWarning, Info, SVDResult, SVDResultEx
