"""The intervals of the required Eb/N0 and of a gap, on simulated counts."""

import numpy as np
import pytest

from sionna_odemmse.sweeps.reporting.required_ebno import Curve
from sionna_odemmse.sweeps.storage.counts import Counts

RUNS, BITS = 600, 16
LEAST = 0.95 - 4.5 * (0.95 * 0.05 / RUNS) ** 0.5


def curves(rng, errors, worse, bursts):
    """Two curves that fall by a decade in each dB, the second with `worse` times the errors.

    It has all errors of the first, as on shared samples it nearly does. About `errors` frames are
    wrong at each point. Returns them, and the first one's rate at 1.3 dB.
    """
    first, second = [], []
    for level in range(4):
        frames = 10 * errors * 10**level
        own, more = (rng.choice(bursts, rng.poisson(x * errors)) for x in (1, worse - 1))
        for curve, wrong in ((first, own), (second, np.append(own, more))):
            sums = int(wrong.sum()), int(wrong @ wrong)
            curve.append(Counts(frames, 0, *sums, paired=frames, bit_shared=int(own @ own)))
    found = [Curve(range(4), x, "bit", BITS) for x in (first, second)]
    return *found, 0.1 * np.mean(bursts) / BITS * 10**-1.3


@pytest.mark.parametrize("bursts", [[1], [1, 1, 1, 1, 1, 1, 2, 2, 3, 8]])
@pytest.mark.parametrize(("errors", "worse"), [(3, 1.5), (10, 1.1), (30, 2.0), (500, 1.2)])
def test_they_cover_however_few_the_errors(errors, worse, bursts):
    rng, found = np.random.default_rng(0), ([], [])
    for _ in range(RUNS):
        first, second, target = curves(rng, errors, worse, bursts)
        found[0].append(first.required(target))
        found[1].append(second.gap_to(first, target))
    for estimates, truth in zip(found, (1.3, np.log10(worse)), strict=True):
        value, low, high = np.array([x for x in estimates if x and x.low is not None]).T
        assert len(value) > (0.95 if errors >= 30 else 0.1) * RUNS
        assert np.mean((low <= truth) & (truth <= high)) > LEAST
        if errors == 500:
            assert np.mean(high - low) < 1.25 * 2 * 1.96 * np.std(value)


def test_there_is_none_unless_the_errors_show_that_the_curve_falls():
    curve = Curve([0, 1], [Counts(1000, 0, 3, 3), Counts(1000, 0, 1, 1)], "bit", 1)
    assert curve.required(2e-3) == (pytest.approx(np.log(1.5) / np.log(3)), None, None)
