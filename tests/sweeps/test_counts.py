"""The confidence intervals of error rates."""

import numpy as np
import pytest
from scipy import stats

from sionna_odemmse.sweeps.storage.counts import rate


@pytest.mark.parametrize(
    ("frames", "bad", "burst"),
    [(2000, 1, 0.01), (2000, 0.02, 0.4), (500, 0.01, 0.5), (300, 0.5, 0.9)],
)
def test_intervals_cover_clustered_errors(frames, bad, burst):
    """A share `bad` of the frames has each of its 32 bits wrong with probability `burst`."""
    rng, runs, covered, widths, found = np.random.default_rng(0), 2000, 0, [], []
    for _ in range(runs):
        errors = rng.binomial(32, burst * (rng.random(frames) < bad))
        value, low, high = rate(errors.sum(), (errors**2).sum(), frames, 32)
        covered += (low or 0) <= bad * burst <= high
        widths.append(high - (low or 0))
        found.append(value or 0)
    assert covered / runs > 0.95 - 4.5 * (0.95 * 0.05 / runs) ** 0.5
    assert np.mean(widths) < 1.5 * 2 * 1.96 * np.std(found)


@pytest.mark.parametrize("errors", [1, 40, 100])
def test_frames_of_one_unit_give_clopper_and_pearsons_interval(errors):
    exact = stats.binomtest(errors, 100).proportion_ci()
    assert rate(errors, errors, 100, 1) == pytest.approx((errors / 100, *exact))


def test_no_error_is_a_bound_and_no_frame_is_nothing():
    assert rate(0, 0, 100, 8) == (
        None,
        None,
        pytest.approx(stats.binomtest(0, 100).proportion_ci().high),
    )
    assert rate(0, 0, 0, 8) == (None, None, None)
