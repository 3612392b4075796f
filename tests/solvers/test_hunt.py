"""The quick form of `python -m benchmarks.hunt`."""

import pytest

from testkit.hunt import draw, examine


@pytest.mark.parametrize("first", range(0, 400, 50))
def test_structured_batches_keep_every_promise(first):
    for seed in range(first, first + 50):
        errors, converged, gradient_errors, warned = examine(trial := draw(seed, 8000, longest=100))
        assert converged.all(), trial
        assert not warned, trial
        assert (errors <= 0.01).all(), trial
        assert (gradient_errors <= 0.01).all(), trial


@pytest.mark.parametrize("seed", [201394, 202929, 204270])
def test_bases_that_nearly_break_down_stay_orthonormal(seed):
    errors, converged, *_ = examine(draw(seed, 60_000))
    assert converged.all()
    assert errors.max() <= 0.01
