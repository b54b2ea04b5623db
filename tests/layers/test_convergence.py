"""A solver that does not converge, or diverges, says so."""

import warnings

import numpy as np
import pytest

from benchmarks.samples import draw, steering

from ..line import TORCH
from ..table import MODES, assert_close, assert_mean, in_mode, make, portable

UNSTABLE = [
    ("ode", {"solver": "euler", "step_size": 0.05, "t": 0.1}, "step_size"),
    ("tode", {"solver": "rk4", "step_size": 0.05}, "step_size"),
    (
        "rkcd",
        {"num_iter": 2, "step_size": 0.2, "num_stages": 2, "precondition": False},
        "step_size",
    ),
    ("rkcd", {"num_iter": 2, "bounds": (0.0, 30.0), "damping": 2.0}, "bounds"),
]


@pytest.mark.parametrize(
    ("name", "options"), [("rkcd", {}), ("sor", {}), ("ode", {"solver": "euler"})]
)
@pytest.mark.parametrize(("n", "m"), [(8, 8), (40, 48)])
def test_max_iter_is_reported_and_counted_in_no_eff(name, options, n, m):
    data, layer = draw(n, m, 8000 // n, 0.01), make(name, max_iter=6, **options)
    data.h[0] = np.eye(m, n)
    data.y[0] = data.h[0] @ data.x[0]
    with pytest.warns(RuntimeWarning, match="reached max_iter=6"):
        x_hat, no_eff = layer(*data.inputs)
    iterations, converged = (x.numpy() for x in layer.convergence(*data.inputs))
    assert not converged[1:].any()
    assert (iterations[1:] == 6).all()
    if name == "rkcd":
        assert converged[0]
        assert iterations[0] < 6
    assert np.median(no_eff / make("ode")(*data.inputs)[1]) > 2
    ratios = np.mean(np.abs(x_hat - data.x) ** 2 / no_eff, -1)[1:]
    if n == 8:
        assert_mean(ratios, 1.0)
    assert 0.9 < ratios.mean() < 1.1


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize("mode", MODES)
def test_convergence_counts_each_samples_own_iterations(mode):
    data, layer = draw(8, 8, 100, 0.01), make("rkcd")
    iterations, converged = in_mode(layer.convergence, mode)(*data.inputs)
    assert np.all(converged)
    assert max(iterations) > 2 * min(iterations)
    for k in (np.argmin(iterations), np.argmax(iterations)):
        alone = layer.convergence(data.y[k], data.h[k], data.s).iterations
        assert int(alone) == pytest.approx(int(iterations[k]), rel=0.05)


@pytest.mark.parametrize(("name", "options", "argument"), UNSTABLE)
@pytest.mark.parametrize("mode", MODES)
def test_unstable_settings_are_reported(name, options, argument, mode):
    y, h, s = draw(4, 8, 3, 0.5, gain=0.5).inputs
    h[1] *= 10
    detect = in_mode(make(name, **options), mode)
    if mode == "eager" or TORCH:
        with pytest.raises(ValueError, match=f"unstable on 1 channel.*`{argument}`"):
            detect(y, h, s)
    else:
        for output in detect(y, h, s):
            assert np.isnan(output).mean(1).tolist() == [0, 1, 0]


@pytest.mark.parametrize(("degrees", "converges"), [(3.0, True), (0.1, False)])
def test_jacobi_sor_is_limited_by_the_condition_number_also_on_tall_systems(degrees, converges):
    """Two users on 8 antennas, with condition numbers of 28 and 25,000."""
    h = steering(np.tile([0, degrees], (2000, 1)), 8)
    data, layer = draw(2, 8, 2000, 1e-5, h=h), make("sor")
    assert np.all(layer.convergence(*data.inputs).converged == converges)
    x_hat, no_eff = in_mode(layer, "graph")(*data.inputs)
    assert_mean(np.mean(np.abs(x_hat - data.x) ** 2 / no_eff, -1), 1.0)


@pytest.mark.enough(max_iter=[30])
@pytest.mark.parametrize("max_iter", [30, 2000])
def test_the_slowest_channels_end_as_they_would_in_a_small_batch(max_iter):
    """From 64 channels on, the portable driver moves the slowest to a batch of their own."""
    data, layer = draw(2, 3, 96, 0.1), make("sor", max_iter=max_iter)
    run = in_mode(lambda y, h: (layer.estimate(y, h, 0.1), *layer.convergence(y, h, 0.1)), "graph")
    with portable(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        x, iterations, converged = run(data.y, data.h)
        halves = [run(data.y[k : k + 48], data.h[k : k + 48]) for k in (0, 48)]
    expected = [np.concatenate(parts) for parts in zip(*halves, strict=True)]
    assert np.max(iterations) > 2 * np.median(iterations)
    assert_close(x, expected[0], 1e-5)
    np.testing.assert_array_equal(iterations, expected[1])
    np.testing.assert_array_equal(converged, expected[2])
