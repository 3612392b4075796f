"""The convention that makes singular vectors unique: U's largest entries are real and positive."""

from torch import Tensor

from .._kernels import calls, library
from .._support import devices
from .blocks import eps

_SHORT_ROW = 32  # Too short for vector instructions to matter.


def fix_phases(Uh: Tensor, Vh: Tensor) -> tuple[Tensor, Tensor]:
    """Contiguous `U, Vh` in the convention, from two blocks. Of equal entries, the first counts."""
    if Uh.shape[-1] == 0:
        return Uh.mH.contiguous(), Vh.contiguous()
    pivot = Uh.abs().argmax(dim=-1, keepdim=True)
    phase = Uh.gather(-1, pivot).sgn().conj()
    Uh, Vh = Uh * phase, Vh * phase
    if Uh.is_complex():  # Rounding must leave the pivot real, and still the largest among ties.
        largest = Uh.abs().amax(dim=-1, keepdim=True) * (1 + eps(Uh))
        Uh = Uh.scatter(-1, pivot, largest.to(Uh.dtype))
    return Uh.mH.contiguous().resolve_conj(), Vh.contiguous().resolve_conj()


def fix_phases_in_place(Uh: Tensor, Vh: Tensor) -> tuple[Tensor, Tensor]:
    """`fix_phases` with no derivative, for `(b, k, ·)` blocks that may be overwritten."""
    if library.takes_any(Uh, Vh):
        return calls.fix_signs(Uh, Vh)
    if Uh.shape[2] > _SHORT_ROW and not (Uh.is_complex() or devices.is_accelerator(Uh.device)):
        # On a CPU, `amax` is vectorised and `argmax` is not. Only a tie needs the index.
        signs = (Uh.amax(2, keepdim=True) + Uh.amin(2, keepdim=True)).sign_()
        if signs.all():
            return Uh.mul_(signs).mT.contiguous(), Vh.mul_(signs).contiguous()
    return fix_phases(Uh, Vh)
