"""The guards for streams of very different powers, in single precision against double."""

import numpy as np
import pytest

from benchmarks.samples import channels
from sionna_odemmse.core import precision

from .test_system import system_of


def strong(decibels, no=0.3, twins=False, dtype=np.complex64):
    """The system and H of 20 channels on which the first two of four streams are raised."""
    h = channels(np.random.default_rng(0), 20, 4, 8)
    if twins:
        h[..., 1] = h[..., 0]
    h[..., :2] *= 10 ** (decibels / 20)
    return system_of(h.sum(-1), h, no, dtype), h


@pytest.mark.parametrize(
    ("decibels", "no", "dtype", "graded"),
    [
        (0, 0, np.complex64, False),
        (60, 0.3, np.complex64, True),
        (60, 1e5, np.complex64, False),  # the noise covers the rounding
        (60, 0.3, complex, False),
    ],
)
def test_powers_are_graded_where_rounding_could_reach_the_noise(decibels, no, dtype, graded):
    assert np.all(np.asarray(strong(decibels, no, dtype=dtype)[0].graded) == graded)


def test_a_silent_stream_is_not_a_weak_one():
    h = strong(0)[1] * [1, 1, 1, 0]
    system = system_of(h.sum(-1), h, 0, np.complex64)
    assert not np.asarray(system.graded | precision.judge(system).delicate).any()


@pytest.mark.parametrize(
    ("decibels", "twins", "which"), [(0, False, np.max), (65, False, np.min), (80, True, np.max)]
)
def test_the_weakest_stream_is_the_reference_if_the_strong_ones_differ(decibels, twins, which):
    system, h = strong(decibels, 1e-2, twins)
    power = np.sum(np.abs(h) ** 2, 1)
    found = precision.reference_power(system, system.noise)
    if which is np.min:  # but never below the last digit of the strongest
        power = np.maximum(power, np.finfo(np.float32).eps * power.max(-1, keepdims=True))
    np.testing.assert_allclose(found, which(power, -1) / power.max(-1), 1e-5)


@pytest.mark.parametrize("decibels", [0, 80])
def test_the_loading_keeps_a_singular_matrix_definite(decibels):
    system, _ = strong(decibels, 0, twins=True)
    gram, loading = np.asarray(system.gram, complex), precision.loading(system, system.noise)
    assert np.linalg.eigvalsh(gram + np.asarray(loading)[..., None] * np.eye(4)).min() > 0
    assert np.all(np.asarray(loading) < 1e-5 * np.asarray(system.power))


@pytest.mark.parametrize("decibels", [0, 80])
def test_the_loading_is_the_noise_where_no_guard_is_needed(decibels):
    system, _ = strong(decibels)
    found = np.asarray(precision.loading(system, system.noise))
    np.testing.assert_allclose(found / np.asarray(system.noise)[:, None], 1, 1e-6)


@pytest.mark.parametrize(
    ("decibels", "dtype", "imprecise"),
    [(80, np.complex64, False), (125, np.complex64, True), (125, complex, False)],
)
def test_powers_too_far_apart_need_double_precision(decibels, dtype, imprecise):
    found = precision.judge(strong(decibels, dtype=dtype)[0]).delicate
    assert np.all(np.asarray(found) == imprecise)
