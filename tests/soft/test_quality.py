"""The three ways to a filter's gain and error variance, against its dense matrices."""

import numpy as np
import pytest

from benchmarks.samples import channels, gaussian
from sionna_odemmse.soft import large_system, probes, quality

from ..core.test_system import system_of
from ..line import tensor
from ..table import assert_close


def system(n, m, no, count=20, **options):
    h = channels(np.random.default_rng(0), count, n, m, **options)
    return system_of(h.sum(-1), h, no)


def inverse(system, factor=1):
    """(G + factor·σ²I)⁻¹."""
    noise = np.asarray(system.noise)[:, None, None]
    return np.linalg.inv(np.asarray(system.gram) + factor * noise * np.eye(system.streams))


def dense(system, p):
    """The gain and no_eff [C, n] of x = P·b."""
    gram, noise = np.asarray(system.gram), np.asarray(system.noise)[:, None, None]
    gain = np.einsum("cii->ci", p @ gram)
    power = np.einsum("cii->ci", p @ (gram @ gram + noise * gram) @ p.conj().swapaxes(1, 2))
    return gain, power.real / np.abs(gain) ** 2 - 1


def no_eff(found):
    return np.asarray(quality.unbiased(found.gain, found)[1])[:, 0]


def test_the_exact_method_for_any_filter():
    given, p = system(3, 5, 0.3), gaussian(np.random.default_rng(1), 20, 3, 3)
    (gain, expected), found = dense(given, p), quality.exact(given, tensor(p.swapaxes(1, 2).copy()))
    x_hat, variance = quality.unbiased(given.matched, found)
    assert_close(x_hat[:, 0], np.asarray(given.matched)[:, 0] / gain, 1e-11)
    assert_close(variance[:, 0], expected, 1e-11)


def test_the_exact_method_keeps_its_digits_at_high_snr():
    given = system(3, 5, 1e-14)
    found = quality.exact(given, tensor(inverse(given).conj()))
    expected = np.asarray(given.noise)[:, None] * np.einsum("cii->ci", inverse(given, 0)).real
    np.testing.assert_allclose(no_eff(found), expected, 1e-9)


def test_the_mmse_estimates_quality_follows_from_its_sinr():
    given = system(3, 5, 0.3)
    gain, expected = dense(given, inverse(given))
    found = quality.Quality.of_mmse(tensor(1 / expected))
    assert_close(found.gain[:, 0], gain, 1e-12)
    assert_close(no_eff(found), expected, 1e-12)


def test_a_stream_without_gain_is_zero_in_a_huge_finite_noise():
    found = quality.Quality.of_mmse(tensor(np.zeros((1, 1))))
    x_hat, variance = (np.asarray(x).item() for x in quality.unbiased(found.gain + 1, found))
    assert x_hat == 0
    assert 1e17 < variance < np.inf


def test_the_large_system_formula_is_exact_for_orthogonal_columns():
    h = np.linalg.qr(gaussian(np.random.default_rng(0), 2, 9, 3))[0] * [1, 2, 0.1]
    found = large_system.predict(system_of(h.sum(-1), h, 0.5)).sinr
    np.testing.assert_allclose(found, [[2, 8, 0.02]] * 2, 1e-12)


@pytest.mark.parametrize(("n", "m"), [(12, 48), (60, 80)])
def test_where_the_formula_applies_it_scatters_by_at_most_a_fifth(n, m):
    given = system(n, m, 1.0, spread_db=10)
    found = large_system.predict(given)
    ratio = np.asarray(found.sinr) * dense(given, inverse(given))[1]
    assert large_system.applies(n, m)
    assert not large_system.applies(m, m)
    assert np.asarray(found.trusted).all()
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.2


def test_the_formula_distrusts_correlated_and_duplicate_columns():
    h = channels(np.random.default_rng(0), 20, 12, 48)
    h[..., 1] = h[..., 0]
    for given in (system(12, 48, 1.0, rho=0.7), system_of(h.sum(-1), h, 1.0)):
        assert not np.asarray(large_system.predict(given).trusted).any()


@pytest.mark.parametrize(("measure", "factor"), [(probes.of_mmse, 1), (probes.of_any, 10)])
def test_probes_measure_better_than_their_own_scatter(measure, factor):
    """A variance from `COUNT` samples scatters by 1/√COUNT, a squared gain by √(2·no_eff/COUNT)."""
    given = system(40, 60, 1.0, rho=0.5, spread_db=10)
    (symbols, b), p = probes.transmit(given), inverse(given, factor)
    x = tensor(np.asarray(b) @ p.swapaxes(1, 2))
    found = measure(given, symbols, x, large_system.predict(given).sinr)
    expected = dense(given, p)[1]
    ratio = expected / no_eff(found)
    assert 0.9 < ratio.mean() < 1.1
    assert np.log(ratio).std() < np.sqrt((1 + 2 * expected.mean()) / probes.COUNT)
