"""Keeping the usual run short where a slow test has many combinations."""

import pytest


def sampled(combinations, every):
    """Parameters of which one in `every` always runs. The others are marked as exhaustive."""
    return [
        pytest.param(*values, marks=[pytest.mark.exhaustive] * bool(place % every))
        for place, values in enumerate(combinations)
    ]
