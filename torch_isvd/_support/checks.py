"""Argument checks whose errors name the argument and the value."""

import numbers
from collections.abc import Sequence

import numpy as np
import torch


def check_count(name: str, value: object, minimum: int = 0) -> int:
    """Return `value` as an integer that is at least `minimum`."""
    if type(value) is int and value >= minimum:  # Nearly every call: the tests below are slow.
        return value
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, (int, torch.SymInt, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = value if isinstance(value, (int, torch.SymInt)) else int(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return count  # type: ignore[return-value]


def check_number(
    name: str, value: object, *, at_most: float | None = None, allow_zero: bool = False
) -> float:
    """Return `value` as a finite, positive float."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    in_range = number < float("inf") if at_most is None else number <= at_most
    if not (in_range and (number >= 0 if allow_zero else number > 0)):
        low = "at least 0" if allow_zero else "above 0"
        high = "finite" if at_most is None else f"at most {at_most:g}"
        raise ValueError(f"{name} must be {low} and {high}, got {value}")
    return number


def check_flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    # PyTorch 2.9 cannot compile a `zip` of unequal lengths.
    extra = len(target) - len(shape)
    return extra >= 0 and all(
        size == 1 or size == target[extra + i] for i, size in enumerate(shape)
    )


def _unwrapped(value: object) -> object:
    """The Python number in a 0-d tensor or array; anything else as it is."""
    is_scalar = isinstance(value, (torch.Tensor, np.ndarray)) and value.ndim == 0
    return value.item() if is_scalar else value  # type: ignore[attr-defined]


def check_dtype(name: str, dtype: object) -> None:
    """Refuse everything but the floating-point and complex types that can be decomposed."""
    real = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
    if dtype not in (*real, torch.complex64, torch.complex128):
        raise TypeError(
            f"{name} must have dtype float16, bfloat16, float32, float64, complex64 or "
            f"complex128, got {dtype}; convert it first"
        )
