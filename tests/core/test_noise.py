"""Whitening against SciPy's Cholesky factor, and the test of a noise against its distribution."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.samples import draw, gaussian
from sionna_odemmse.core.noise import limit_quiet_antennas, plausible_noise, variances, whiten

from ..line import tensor
from ..table import assert_close, assert_mean


@pytest.mark.parametrize("noise", ["white", "diagonal", "coloured", "full"])
def test_whitening_is_by_the_factor_of_the_covariance_over_its_mean_variance(noise):
    y, h, s = draw(3, 5, 4, 0.3, noise=noise, dtype=complex).inputs
    found, diagonal = whiten(*map(tensor, (y, h, s))), np.einsum("...ii->...i", s).real
    variance = diagonal.mean(-1)
    inverse = np.linalg.inv(np.linalg.cholesky(s / variance[..., None, None]))
    assert_close(found.y, (inverse @ y[..., None])[..., 0], 1e-12)
    assert_close(found.h, inverse @ h, 1e-12)
    np.testing.assert_allclose(found.variance, variance, 1e-14)
    np.testing.assert_allclose(found.diagonal, diagonal, 1e-14)
    assert not np.asarray(found.singular).any()


def test_only_a_singular_covariance_is_marked_and_its_interferer_is_nulled():
    y, h, _ = draw(2, 3, 2, 0.3, dtype=complex).inputs
    h[..., 0] = 1  # the first stream arrives as the interferer does
    s = np.ones((3, 3), complex) + np.array([0, 1])[:, None, None] * np.eye(3)
    found = whiten(*map(tensor, (y, h, s)))
    power = np.sum(np.abs(np.asarray(found.h)) ** 2, 1)
    assert np.asarray(found.singular).tolist() == [True, False]
    assert power[0, 0] == pytest.approx(1, rel=1e-6)
    assert 1e12 < power[0, 1] < np.inf


@pytest.mark.parametrize(("value", "message"), [(-1.0, "not be negative"), (1j, "be real")])
def test_what_is_no_variance_is_refused(value, message):
    with pytest.raises(ValueError, match=f"`x` is a variance and must {message}"):
        variances(tensor(np.array([2, value])), "`x`")
    found = variances(tensor(np.array([0, 2 + 1e-9j, np.nan, -np.inf])), "`x`")
    np.testing.assert_array_equal(found, [0, 2, np.nan, np.nan])


@pytest.mark.parametrize(("quiet", "limited"), [(0, False), (1, True), (2, False)])
def test_quiet_antennas_are_limited_unless_they_are_enough_for_the_streams(quiet, limited):
    relative = np.where(np.arange(5) < quiet, 1e-12, 1).astype(np.float32)[None]
    h = np.complex64(gaussian(np.random.default_rng(0), 1, 5, 2) / relative[..., None] ** 0.5)
    given = h.sum(-1)[:, None], h, np.float32([0.1]), 0.1 * relative
    y, found = map(np.asarray, limit_quiet_antennas(*map(tensor, given)))
    kept = slice(quiet * limited, None)
    np.testing.assert_array_equal(found[:, kept], h[:, kept])
    np.testing.assert_allclose(y[:, 0], found.sum(-1), 1e-5)
    if limited:  # It still leads by far, but single precision holds the others beside it.
        power = np.sum(np.abs(found[0]) ** 2, -1)
        assert 1e3 < power[0] / power[1:].min() < 1e5


def plausible(*stated_misfit_freedom):
    given = np.broadcast_arrays(*stated_misfit_freedom)
    return np.asarray(plausible_noise(*(tensor(np.array(x, float)) for x in given)))


@pytest.mark.parametrize("freedom", [1, 2, 4, 8, 30, 200, 5000])
def test_a_noise_is_refuted_beyond_the_gamma_quantile_of_one_in_ten_thousand(freedom):
    """The bound is the expansion of Cornish and Fisher, whose next term limits its error."""
    z, quantile = stats.norm.isf(1e-4), stats.gamma.isf(1e-4, freedom, scale=0.3)
    error = 0.3 * (z**3 - 7 * z) / (36 * freedom**0.5)
    error += 0.3 * 5e-5 * freedom**0.5  # z is given to four digits
    assert plausible(0.3, quantile - error, freedom) == 0.3
    assert plausible(0.3, quantile + error, freedom) > 0.3
    misfits = quantile + error * np.linspace(-1, 1, 201)
    bound = misfits[plausible(0.3, misfits, freedom) == 0.3].max()
    assert 0.5e-4 < stats.gamma.sf(bound, freedom, scale=0.3) < 1.5e-4


def test_a_refuted_noise_rises_gently_to_the_measured_one():
    misfit = np.geomspace(1, 1e6, 2000)
    found = plausible(1, misfit, 4)
    slope = np.diff(np.log(found)) / np.diff(np.log(misfit))
    assert -1e-9 < slope.min() <= slope.max() < 1.5 + 1e-9
    assert np.all(found <= np.maximum(misfit / 4, 1) * (1 + 1e-12))
    assert found[-1] == pytest.approx(1e6 / 4, rel=1e-12)


@pytest.mark.parametrize("stated", [1e-9, 0])
def test_a_grossly_low_noise_is_measured_without_bias(stated):
    assert_mean(plausible(stated, np.random.default_rng(0).gamma(4, 0.3, 10_000), 4), 0.3)


def test_a_residual_without_freedom_refutes_nothing():
    np.testing.assert_array_equal(plausible([0.3, 0.3, 0], [1e-9, 0, 0], 0), [0.3, 0.3, 0])
