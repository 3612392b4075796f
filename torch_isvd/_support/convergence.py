"""The warning that a promised accuracy was not reached."""

import inspect
import warnings


class ConvergenceWarning(RuntimeWarning):
    """The accuracy that was asked for was not reached."""


def warn(text: str) -> None:
    """Warn at the first frame outside this package and PyTorch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torch_isvd"):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, ConvergenceWarning, stacklevel=level)
