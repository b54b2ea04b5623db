"""The formulas against dense algebra and the paper's numbers."""

import numpy as np
import pytest
from scipy import integrate, linalg

from benchmarks.samples import gaussian
from sionna_odemmse import InverseSchedule, theory

from .. import reference

NO, TIMES = 0.5, [0.0, 0.01, 0.1, 0.5, 3.0]
sizes = pytest.mark.parametrize(("n", "m"), [(6, 8), (8, 5)])


def channel(n, m, *batch):
    return gaussian(np.random.default_rng(7), *batch, m, n)


@sizes
def test_rkcd_times_and_the_papers_approximation(n, m):
    h = channel(n, m)
    a, b = reference.normal_equations(np.ones(m), h, NO)
    times = reference.rkcd(a, b, 2.3, 30, b)[1]
    np.testing.assert_allclose(theory.rkcd_times(h, NO, 30, 2.3), times, 1e-10)
    found = theory.rkcd_approximate_mse(h, NO, 30, 2.3)
    np.testing.assert_allclose(found, theory.ode_mse(h, NO, times), 1e-9)


@pytest.mark.parametrize(("n", "m"), [(400, 500), (12, 5)])
def test_accuracy_at_extreme_sizes_and_times(n, m):
    h, times = channel(n, m), [0.0, 1e-3, 1000.0]
    a, identity = h.conj().T @ h + NO * np.eye(n), np.eye(n)
    for t, found in zip(times, theory.ode_mse(h, NO, times), strict=True):
        decay = linalg.expm(-a * t)
        w = (decay + np.linalg.solve(a, identity - decay)) @ h.conj().T
        dense = np.linalg.norm(w @ h - identity) ** 2 + NO * np.linalg.norm(w) ** 2
        assert found == pytest.approx(dense, rel=1e-9)
    for alpha in (0.1, 1e4):
        first, _, last = theory.tode_mse(h, NO, times, InverseSchedule(alpha))
        assert first == pytest.approx(theory.ode_mse(h, NO, 0.0), rel=1e-12)
        assert last == pytest.approx(theory.asymptotic_mse(h, NO, NO + 1e-3 / alpha), rel=1e-5)
    assert theory.rkcd_mse(h, NO, 600, 5.0)[-1] == pytest.approx(theory.mmse(h, NO), rel=1e-6)


@pytest.mark.parametrize("alpha", [0.1, 10.0, 1e4])
@pytest.mark.parametrize("gain", [0.01, 2000.0])
def test_theorem_2_against_a_stiff_integration(alpha, gain):
    times, a, one = [1e-6, 1e-2, 1.0, 1000.0], np.array([[gain + NO]]), np.ones(1)
    q = reference.scheduled_flow(a, one, times, one, lambda t: 1 / (alpha * t + 1e-8))[:, 0].real
    found = theory.tode_mse([[gain**0.5]], NO, times, InverseSchedule(alpha))
    np.testing.assert_allclose(found, gain * (gain + NO) * q**2 - 2 * gain * q + 1, 1e-6)


@pytest.mark.parametrize("schedule", [None, InverseSchedule(1.0), InverseSchedule(1e4)])
def test_the_functional_is_the_integral(schedule):
    h = channel(6, 8)

    def integrand(log_t):
        t = np.exp(log_t)
        return t * (theory.tode_mse(h, NO, t, schedule) if schedule else theory.ode_mse(h, NO, t))

    expected = integrate.quad(integrand, -45, np.log(0.8), limit=200)[0]
    assert theory.integrated_mse(h, NO, 0.8, schedule) == pytest.approx(expected, rel=1e-6)


def test_table_1_and_the_choice_of_a_schedule():
    h = channel(8, 8, 1000)
    h = h[np.abs(np.linalg.cond(h) ** 2 - 310) < 60][:30]
    table = {
        InverseSchedule(a): f
        for a, f in zip((1, 10, 50, 100), (2.8963, 2.5593, 13.8035, 19.5093), strict=True)
    }
    for schedule, published in table.items():
        low, high = np.quantile(theory.integrated_mse(h, 1.0, 0.8, schedule), [0.25, 0.75])
        assert low < published < high
    assert theory.grid_search(h[:5], 1.0, 0.8, table).schedule == InverseSchedule(10)
    best = theory.optimize_schedule(h[0], 1.0, 0.8, InverseSchedule(100))
    fine = theory.grid_search(h[0], 1.0, 0.8, map(InverseSchedule, np.arange(5, 9, 0.25)))
    assert fine.value - 1e-2 < best.value <= fine.value


@pytest.mark.parametrize("options", [{}, {"schedule": InverseSchedule(10.0)}])
def test_settling_time(options):
    h, mse = channel(6, 8, 3), theory.tode_mse if options else theory.ode_mse
    for one, t in zip(h, theory.settling_time(h, NO, 0.05, **options), strict=True):
        before, at, after = mse(one, NO, [0.99 * t, t, 2 * t], **options) / theory.mmse(one, NO)
        assert before > 1.05 > after
        assert at == pytest.approx(1.05, abs=1e-9)
    assert np.isinf(theory.settling_time(h, NO, 0.05, analog_noise=5.0, **options)).all()


def test_iterations_to_a_margin():
    h = channel(6, 8)
    k = int(theory.euler_iterations(h, NO, 0.02, step_size=0.02))
    before, at = theory.euler_mse(h, NO, k, 0.02)[-2:] / theory.mmse(h, NO)
    assert before > 1.02 >= at
    assert theory.euler_iterations(h, NO, step_size=1.0) == np.inf
    # A mean of 73 was measured independently for the paper's settings.
    assert np.median(
        theory.rkcd_iterations(channel(60, 80, 50), 0.1, damping=2.3)
    ) == pytest.approx(73, abs=5)


def test_batches_and_times_broadcast():
    h, no = channel(3, 4, 2, 5), np.linspace(0.1, 1, 5)
    for function, arguments in [
        (theory.ode_mse, (TIMES,)),
        (theory.tode_mse, (TIMES, InverseSchedule())),
        (theory.integrated_mse, ([0.1, 1.0], InverseSchedule())),
        (theory.euler_mse, (4, 0.01)),
        (theory.rkcd_mse, (4, 2.0)),
        (theory.rkcd_approximate_mse, (4, 2.0)),
        (theory.settling_time, ()),
        (theory.mmse, ()),
    ]:
        alone = function(h[1, 3], no[3], *arguments)
        np.testing.assert_allclose(function(h, no, *arguments)[1, 3], alone, 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: theory.ode_mse(h, NO, -1.0), "`t` must be finite and not negative"),
        (lambda h: theory.ode_mse(h, -NO, 1.0), "`no` must be finite and not negative"),
        (lambda h: theory.ode_mse(h[0], NO, 1.0), "`h` must have shape"),
        (lambda h: theory.mmse(h * np.nan, NO), "`h` must be finite"),
        (lambda h: theory.tode_mse(h, NO, 1.0, 10.0), "`schedule` must be an instance"),
        (lambda h: theory.rkcd_mse(h.T, 0.0, 5, 2.0), "`h` is singular"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(channel(3, 4))
