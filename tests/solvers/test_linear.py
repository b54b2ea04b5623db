"""The solvers in double precision, against NumPy and SciPy."""

import numpy as np
import pytest

from benchmarks.samples import draw
from sionna_odemmse import ExponentialSchedule, InverseSchedule

from .. import reference
from ..table import LAYERS, MODES, SOLVERS, assert_close, in_mode, in_modes, make

NO = 0.3
SIZES = [(4, 6), (6, 4), (26, 30)]  # the last takes the products for large systems


def sample(n, m, **options):
    return draw(n, m, 3, NO, dtype=complex, **options)


def double(name, **options):
    return make(name, precision="double", **options)


def for_each(data, solve, eta=NO):
    """Stacks `solve(a, b)` of each channel behind the axis of steps."""
    systems = (reference.normal_equations(y, h, eta) for y, h in zip(data.y, data.h, strict=True))
    return np.stack([solve(a, b) for a, b in systems], 1)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("init", ["matched_filter", "zeros"])
def test_euler(size, init):
    data = sample(*size)
    layer = double("ode", solver="euler", step_size=0.01, t=0.3, eta=0.5, init=init)
    expected = for_each(
        data, lambda a, b: reference.euler(a, b, 0.01, 30, b * (init != "zeros")), 0.5
    )
    assert_close(layer.trajectory(*data.inputs), expected, 1e-9)
    assert_close(layer.estimate(*data.inputs), expected[-1], 1e-9)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("damping", [0.001, 2.3, 20.0])  # the first gives cycles of one stage
def test_rkcd_is_algorithm_1(size, damping):
    data = sample(*size)
    layer = double(
        "rkcd",
        num_iter=40,
        damping=damping,
        bounds="exact",
        init="matched_filter",
        precondition=False,
    )
    expected = for_each(data, lambda a, b: reference.rkcd(a, b, damping, 40, b)[0])
    assert_close(layer.trajectory(*data.inputs), expected, 1e-9)
    assert_close(layer.estimate(*data.inputs), expected[-1], 1e-9)


def test_rkcd_with_given_stages_step_and_bounds():
    data, plain = sample(4, 6), {"num_iter": 20, "damping": 2.0, "precondition": False}
    found = double("rkcd", num_stages=5, step_size=0.2, **plain).trajectory(*data.inputs)
    expected = for_each(data, lambda a, b: reference.rkcd(a, b, 2.0, 20, 0 * b, None, 5, 0.2)[0])
    assert_close(found, expected, 1e-9)
    found = double("rkcd", bounds=(0.5, 40), **plain).trajectory(*data.inputs)
    bounds = (0.5 + NO, 40 + NO)
    expected = for_each(data, lambda a, b: reference.rkcd(a, b, 2.0, 20, 0 * b, bounds)[0])
    assert_close(found, expected, 1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_preconditioned_rkcd(size):
    def solve(a, b):
        w = np.diag(a).real ** -0.5
        return w * reference.rkcd(w[:, None] * a * w, w * b, 10.0, 25, 0 * b)[0]

    data = sample(*size, spread_db=20)
    layer = double("rkcd", num_iter=25, damping=10.0, bounds="exact")
    assert_close(layer.trajectory(*data.inputs), for_each(data, solve), 1e-9)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("omega", "symmetric"), [(1.0, False), (1.3, False), (0.8, True)])
def test_jacobi_sor(size, omega, symmetric):
    data = sample(*size)
    layer = double("sor", num_iter=12, omega=omega, symmetric=symmetric)
    expected = for_each(data, lambda a, b: reference.jacobi_sor(a, b, omega, 12, symmetric))
    assert_close(layer.trajectory(*data.inputs), expected, 1e-9)


@pytest.mark.parametrize("size", SIZES)
def test_exact_flow_is_the_matrix_exponential(size):
    data, times = sample(*size), [0.5, 0.0, 0.01, 1000.0, 0.5]
    expected = for_each(data, lambda a, b: [reference.flow(a, b, t, b) for t in times], 0.7)
    assert_close(double("ode", eta=0.7).trajectory(*data.inputs, times=times), expected, 1e-6)
    assert_close(double("ode", eta=0.7, t=0.01).estimate(*data.inputs), expected[2], 1e-6)
    assert_close(double("ode", eta=0.7).estimate(*data.inputs), expected[3], 1e-6)


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize("mode", MODES)
def test_eigenvectors_have_double_precision(mode):
    data = draw(7, 9, 100, NO, dtype=complex)
    expected = for_each(data, lambda a, b: [reference.flow(a, b, 0.2, b)], 0.7)[0]
    estimate = in_mode(double("ode", eta=0.7, t=0.2).estimate, mode)
    assert_close(estimate(*data.inputs), expected, 1e-11)


@pytest.mark.parametrize(
    ("schedule", "excess"),
    [
        (InverseSchedule(1.0), lambda t: 1 / (t + 1e-8)),
        (InverseSchedule(500.0), lambda t: 1 / (500 * t + 1e-8)),
        (ExponentialSchedule(30.0, 8.0), lambda t: 30 * np.exp(-8 * t)),
    ],
)
def test_tode_is_the_stiff_integration(schedule, excess):
    data, times = draw(5, 4, 1, NO, dtype=complex), [1e-3, 0.1, 2.0]
    expected = for_each(data, lambda a, b: reference.scheduled_flow(a, b, times, b, excess))
    found = double("tode", schedule=schedule).trajectory(*data.inputs, times=times)
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("rk4", 4)])
@pytest.mark.parametrize("options", [{}, {"schedule": ExponentialSchedule(5.0, 3.0)}])
def test_order_of_convergence(solver, order, options):
    data, steps, name = sample(4, 6), [0.004, 0.002, 0.001], "tode" if options else "ode"
    exact = double(name, t=0.04, **options).estimate(*data.inputs)
    layers = (double(name, t=0.04, solver=solver, step_size=step, **options) for step in steps)
    errors = [np.linalg.norm(layer.estimate(*data.inputs) - exact) for layer in layers]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.enough(solver=["rk4"])
@pytest.mark.parametrize("solver", ["euler", "rk4"])
def test_steps_survive_the_start_of_the_inverse_schedule(solver):
    data = sample(4, 6)
    exact = double("tode", t=0.3).estimate(*data.inputs)
    layers = (double("tode", t=0.3, solver=solver, step_size=step) for step in (0.004, 0.001))
    coarse, fine = (
        np.linalg.norm(in_mode(x.estimate, "graph")(*data.inputs) - exact) for x in layers
    )
    assert fine < coarse / 3.5 < 0.01 * np.linalg.norm(exact)


@pytest.mark.enough(name=["ode", "rkcd", "sor"])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in SOLVERS] + [("ode", {"solver": "euler"}), ("tode", {"solver": "rk4"})],
)
def test_defaults_reach_the_mmse_estimate_in_coloured_noise(name, options, size):
    data = sample(*size, noise="coloured")
    h_h = data.h.conj().swapaxes(1, 2)
    expected = (h_h @ np.linalg.solve(data.h @ h_h + data.s, data.y[..., None]))[..., 0]
    if options and name == "tode":  # the schedule fades as 1/t, which no number of steps outlasts
        options = {**options, "schedule": ExponentialSchedule(5.0, 3.0)}
    estimate = in_mode(
        double(name, **options).estimate, "eager" if name == "ode" and not options else "graph"
    )
    assert_close(estimate(*data.inputs), expected, 1e-3)


def test_whitening_keeps_the_units_of_time():
    data = sample(4, 6, noise="coloured")
    white = np.linalg.inv(np.linalg.cholesky(data.s / NO))
    whitened = data._replace(y=data.y @ white.T, h=white @ data.h)
    expected = for_each(whitened, lambda a, b: [reference.flow(a, b, 0.1, b)])[0]
    assert_close(double("ode", t=0.1).estimate(*data.inputs), expected, 1e-9)


@pytest.mark.parametrize("size", [(4, 6), (8, 8)])
def test_oamp_net2_is_the_published_recursion(size):
    data, layer = sample(*size), double("oamp", num_iter=4, learnable=True)
    weights = np.array([[1], [1], [1], [0]]) + np.random.default_rng(0).uniform(-0.1, 0.1, (4, 4))
    layer.set_weights(list(weights))
    x_hat, no_eff = layer(*data.inputs)
    for k, (y, h) in enumerate(zip(data.y, data.h, strict=True)):
        r, tau = reference.oamp_net2(y, h, NO, data.points, weights)
        assert_close(x_hat[k], r, 1e-6)
        np.testing.assert_allclose(no_eff[k], tau, 1e-6)


@pytest.mark.enough(name=["ode", "rkcd", "sor"])
@pytest.mark.parametrize(("name", "mode"), in_modes(LAYERS, graph=["tode", "rkcd", "oamp"]))
def test_trajectory_ends_at_the_estimate(name, mode):
    data = sample(4, 6)
    layer = double(name, t=0.5) if name in ("ode", "tode") else double(name)
    times = {"times": [0.0, 0.5]} if name in ("ode", "tode") else {}
    states = in_mode(lambda *inputs: layer.trajectory(*inputs, **times), mode)(*data.inputs)
    assert len(states) > 1
    assert_close(states[-1], layer.estimate(*data.inputs), 1e-9)
