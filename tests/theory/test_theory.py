"""The formulas against Monte Carlo runs of the layers."""

import numpy as np
import pytest

from benchmarks.samples import draw, gaussian
from sionna_odemmse import ExponentialSchedule, InverseSchedule, theory

from ..table import assert_mean, make
from .test_formulas import NO, TIMES, channel, sizes


def squared_errors(h, run):
    """[..., trials]: `run(y, h)` on 20,000 16-QAM vectors through one channel."""
    (m, n), trials = h.shape, 20_000
    x = draw(n, 1, trials, NO).x
    y = x @ h.T + NO**0.5 * gaussian(np.random.default_rng(1), trials, m)
    return np.sum(np.abs(run(y, h) - x) ** 2, -1)


def simulate(name, h, times=None, **options):
    layer = make(name, precision="double", **options)
    given = {} if times is None else {"times": times}
    return squared_errors(h, lambda y, h: layer.trajectory(y, h, no=NO, **given))


@sizes
@pytest.mark.parametrize("options", [{}, {"eta": 2.0, "init": "zeros"}, {"analog_noise": 1.5}])
def test_theorem_1(n, m, options):
    h = channel(n, m)
    assert_mean(simulate("ode", h, TIMES, **options), theory.ode_mse(h, NO, TIMES, **options), -1)


@sizes
@pytest.mark.parametrize("schedule", [InverseSchedule(3.0), ExponentialSchedule(20.0, 5.0)])
@pytest.mark.parametrize("analog_noise", [0.0, 1.5])
def test_theorem_2(n, m, schedule, analog_noise):
    h, options = channel(n, m), {"schedule": schedule, "analog_noise": analog_noise}
    assert_mean(simulate("tode", h, TIMES, **options), theory.tode_mse(h, NO, TIMES, **options), -1)


@sizes
@pytest.mark.parametrize(("eta", "analog_noise"), [(None, 0.0), (3.0, 0.0), (3.0, 2.0)])
def test_lemmas(n, m, eta, analog_noise):
    h, layer = channel(n, m), make("ode", precision="double", eta=eta, analog_noise=analog_noise)
    found = squared_errors(h, lambda y, h: layer.estimate(y, h, no=NO))
    assert_mean(found, theory.asymptotic_mse(h, NO, eta, analog_noise=analog_noise))
    dense = NO * np.trace(np.linalg.inv(h.conj().T @ h + NO * np.eye(n))).real
    assert theory.mmse(h, NO) == pytest.approx(dense, rel=1e-12)


def test_analog_noise_is_the_stochastic_equation():
    """Against Euler–Maruyama steps, for the variance and for the memory of one path."""
    h, schedule, step, paths = channel(2, 3), ExponentialSchedule(6.0, 4.0), 2e-4, 4000
    rng, gram, x, kept = np.random.default_rng(0), h.conj().T @ h, np.zeros((paths, 2)), []
    for k in range(1500):
        drift = x @ gram.T + schedule.eta(k * step, NO) * x
        x = x - step * drift + np.sqrt(1.5 * step) * gaussian(rng, paths, 2)
        kept += [x] * (k in (999, 1499))
    layer = make("tode", precision="double", schedule=schedule, analog_noise=1.5)
    ours = layer.trajectory(np.zeros((paths, 3)), h, no=NO, times=[0.2, 0.3]).numpy()
    for first in (0, 1):
        assert_mean((ours[first] * ours[1].conj() - kept[first] * kept[1].conj()).real, 0.0)


def test_analog_noise_comes_from_sionnas_generator():
    from sionna.phy import config

    def run(seed):
        config.seed = seed
        return make("ode", analog_noise=1.0).estimate(np.ones(8), channel(6, 8), no=NO).numpy()

    assert np.array_equal(run(1), run(1))
    assert not np.allclose(run(1), run(2))


@sizes
def test_euler_mse(n, m):
    h = channel(n, m)
    found = simulate("ode", h, solver="euler", step_size=0.03, t=0.6)
    assert_mean(found, theory.euler_mse(h, NO, 20, 0.03), -1)


@sizes
@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("init", ["zeros", "matched_filter"])
def test_rkcd_mse(n, m, precondition, init):
    h = channel(n, m)
    options = {"num_iter": 20, "damping": 2.3, "precondition": precondition, "init": init}
    assert_mean(
        simulate("rkcd", h, bounds="exact", **options), theory.rkcd_mse(h, NO, **options), -1
    )
