"""Warnings for a first row or column that was read as data, but looks like labels."""

import re
import warnings
from typing import Any

import numpy as np

from .table_layout import INDEX_NAME

_AXIS_NAME = re.compile(
    r"(?<![a-z])(time|timestamp|date|day|month|year|wavelength|wavenumber)s?(?![a-z])",
    re.IGNORECASE,
)
_YEARS = (1800, 2200)
_LONG_RUN = 5  # One in 60 sets of this many random numbers is sorted.
_UNEVENNESS = 0.02  # Evenly spaced labels still differ in their steps, from rounding.
_FAR = 10  # Two numbers are always in order, so they must be this many times the others.


def sign_of_labels(values: Any, others: Any, name: str = "", *, has_corner: bool = False) -> str:
    """What makes `values` look like labels for `others`, or an empty string.

    Args:
        values: a table's first row or column, `(n,)`.
        others: its other rows or columns, `(count, n)`.
        name: the header's name for `values`.
        has_corner: whether `values` are a row that starts with text.
    """
    if len(values) < 2 or not others.size:
        return ""
    if _AXIS_NAME.search(name) or (name and INDEX_NAME.fullmatch(name)):
        return f"is headed {name!r}"
    with np.errstate(all="ignore"):  # Steps between huge numbers may overflow.
        sign = _pattern(values, others, has_corner=has_corner)
        if not sign and len(values) > _LONG_RUN:  # The corner may hold a placeholder.
            sign = _pattern(values[1:], others[:, 1:], has_corner=False)
    return sign


def warn_of_labels(place: str, sign: str, values: Any, advice: str) -> None:
    examples = ", ".join(f"{value:.12g}" for value in values[:3])
    warnings.warn(
        f"{place} {sign} ({examples}), so it may hold labels and not data. "
        f"It is read as data; to settle it, {advice}",
        stacklevel=2,
    )


def _pattern(values: Any, others: Any, *, has_corner: bool) -> str:
    steps, is_whole = np.diff(values), _are_whole(values)
    if is_whole and (steps == 1).all() and (len(values) > 2 or values[0] == 0):
        return "counts up"
    if is_whole and _are_years(values).all() and _are_years(others).mean() < 0.5:
        return "has years"
    if not _is_sorted(values):
        return ""
    distinct = 1 + np.count_nonzero(steps)
    if len(values) > 2 and (abs(steps - steps[0]) < _UNEVENNESS * abs(steps[0])).all():
        return "is evenly spaced"
    is_long_enough = distinct > 2 or (has_corner and steps.min() > 0)
    if is_whole and is_long_enough and not _are_whole(others):
        return "has sorted whole numbers beside fractions"
    is_apart = values.min() > others.max() or values.max() < others.min()
    is_far = values.min() > _FAR * max(others.max(), -others.min())
    if (is_apart and distinct > 2) or (is_far and distinct == 2):
        return "is sorted, and lies outside the range of the other numbers"
    # In a smooth matrix, such as a kernel's, every row may be sorted.
    if distinct >= _LONG_RUN and not all(map(_is_sorted, others)):
        return "is sorted"
    return ""


def _is_sorted(values: Any) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _are_whole(values: Any) -> bool:
    return bool((values == np.round(values)).all())


def _are_years(values: Any) -> Any:
    return (values >= _YEARS[0]) & (values <= _YEARS[1])
