"""The warning that a promised accuracy was not reached."""

import inspect
import warnings


class ConvergenceWarning(RuntimeWarning):
    """The accuracy that was asked for was not reached, or part of a result is arbitrary.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)  # Stop instead of going on.
        ...     result = isvd(torch.randn(40, 30), 3)
    """


def warn(text: str) -> None:
    """Warn at the first frame outside this package and PyTorch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torch_isvd"):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, ConvergenceWarning, stacklevel=level)
