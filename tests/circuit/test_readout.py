"""The imperfect circuit, against dense NumPy and SciPy solutions and against its theory."""

import dataclasses
import functools

import keras
import numpy as np
import pytest
from scipy import integrate, optimize
from sionna.phy import config

from benchmarks.samples import draw, gaussian, noise_for
from sionna_odemmse import Circuit, ExponentialSchedule, OpticalCircuit, theory

from .. import reference
from ..layers.test_keras import INPUTS, functional
from ..layers.test_ofdm import scene
from ..layers.test_special_points import assert_slopes, weighed
from ..line import gradient_of, tensor, traced
from ..table import MODES, assert_close, assert_mean, in_mode, make, portable

NO = 0.3
DATA = draw(4, 9, 5, NO, dtype=complex)
each_store = pytest.mark.parametrize("stores", ["gram", "channel"])
pytestmark = pytest.mark.filterwarnings("ignore:`circuit` is unstable")


def double(name="ode", **options):
    return make(name, precision="double", **options)


def stored(y, h, stores, bits, eta=NO):
    """A and b of one channel."""

    def rounded(x):
        size = max(np.abs(x.real).max(), np.abs(x.imag).max()) / (2 ** (bits - 1) - 1)
        return np.round(x / size) * size

    if stores == "channel":
        return reference.normal_equations(y, rounded(h), eta)
    gram, b = reference.normal_equations(y, h, 0)
    return rounded(gram) + eta * np.eye(len(b)), b


def each(data, solve, *settings):
    return np.stack([solve(*stored(y, h, *settings)) for y, h in zip(data.y, data.h, strict=True)])


def real(a, b):
    return np.block([[a.real, -a.imag], [a.imag, a.real]]), np.append(b.real, b.imag)


def whole(x):
    return x[..., : x.shape[-1] // 2] + 1j * x[..., x.shape[-1] // 2 :]


def saturating_flow(a, b, t, limit):
    a, b = real(a, b)

    def slope(_, x):
        pull = b - a @ np.clip(x, -limit, limit)
        return pull - 1e5 * (x - np.clip(x, -limit, limit))  # a diode that is nearly ideal

    found = integrate.solve_ivp(
        slope, (0, t), np.clip(b, -limit, limit), "LSODA", rtol=1e-7, atol=1e-9
    )
    return whole(np.clip(found.y[:, -1], -limit, limit))


@pytest.mark.parametrize("name", ["ode", "tode"])
@each_store
def test_an_ideal_circuit_changes_nothing(name, stores, launches):
    layers = make(name, "bit", circuit=Circuit(stores)), make(name, "bit")
    np.testing.assert_array_equal(*(layer(*DATA.inputs) for layer in layers))
    assert len(launches) == 2


@pytest.mark.enough(mode=["eager"])
@pytest.mark.parametrize(
    ("stores", "mode"),
    [("gram", "eager"), ("channel", "graph"), ("gram", "xla")],
)
def test_rounded_weights_give_the_dense_solution(stores, mode):
    def estimate(name="ode", **options):
        return in_mode(double(name, circuit=Circuit(stores, 5), **options).estimate, mode)(
            *DATA.inputs
        )

    assert_close(estimate(), each(DATA, np.linalg.solve, stores, 5), 1e-9)
    assert_close(
        estimate(t=0.1), each(DATA, lambda a, b: reference.flow(a, b, 0.1, b), stores, 5), 1e-9
    )
    euler = each(DATA, lambda a, b: reference.euler(a, b, 0.01, 9, b)[-1], stores, 5)
    assert_close(estimate(t=0.09, solver="euler", step_size=0.01), euler, 1e-9)
    if mode == "graph":
        assert_close(estimate(solver="rk4"), each(DATA, np.linalg.solve, stores, 5), 1e-5)
        schedule = ExponentialSchedule(30.0, 8.0)
        expected = each(
            DATA,
            lambda a, b: reference.scheduled_flow(a, b, [0.2], b, schedule.excess)[0],
            stores,
            5,
        )
        assert_close(estimate("tode", t=0.2, schedule=schedule), expected, 1e-6)


@pytest.mark.enough(solver=["exact", "euler"])
@pytest.mark.parametrize(
    ("solver", "mode", "tolerance"),
    [
        ("exact", "eager", 1e-9),
        ("exact", "xla", 1e-9),
        ("euler", "graph", 1e-3),
        ("rk4", "graph", 1e-3),
    ],
)
@pytest.mark.parametrize(("n", "m"), [(4, 9), (8, 8)])
def test_saturation_settles_at_bounded_least_squares(solver, mode, tolerance, n, m):
    data, limit = draw(n, m, 20, 1.0, dtype=complex), 3 / 10**0.5
    layer = double(eta=0.0, solver=solver, circuit=Circuit(saturation="constellation"))
    expected = [
        whole(optimize.lsq_linear(*real(h, y), (-limit, limit), "bvls", 1e-14).x)
        for y, h in zip(data.y, data.h, strict=True)
    ]
    assert_close(in_mode(layer.estimate, mode)(*data.inputs), expected, tolerance)


def test_saturation_acts_throughout_the_flow():
    layer, times = double(circuit=Circuit("channel", 6, saturation=0.8)), [0.02, 0.2]
    found = in_mode(lambda *x: layer.trajectory(*x, times=times), "graph")(*DATA.inputs)
    for states, t in zip(found, times, strict=True):
        assert_close(
            states, each(DATA, lambda a, b, t=t: saturating_flow(a, b, t, 0.8), "channel", 6), 5e-3
        )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_an_unstable_loop_is_a_result(mode):
    data, circuit = draw(6, 6, 30, 0.05, dtype=complex), Circuit(weight_bits=4)
    stable = each(data, lambda a, _: np.linalg.eigvalsh(a)[0] > 0, "gram", 4, 0.05)
    assert 5 < stable.sum() < 25
    assert theory.unstable_share(data.h, 0.05, circuit) == pytest.approx(1 - stable.mean())
    np.testing.assert_array_equal(
        np.isfinite(theory.circuit_mse(data.h, 0.05, None, circuit)), stable
    )
    for options in ({}, {"solver": "euler"}, {"circuit": Circuit(weight_bits=4, saturation=1.0)}):
        layer = double(**{"circuit": circuit, **options})
        (x_hat, _), report = in_mode(lambda *x, f=layer: (f(*x), f.convergence(*x)), mode)(
            *data.inputs
        )
        np.testing.assert_array_equal(report.stable, stable)
        np.testing.assert_array_equal(np.isnan(x_hat).all(-1), ~stable)
        assert not np.any(report.converged[~stable])
    growing = each(data, lambda a, b: reference.flow(a, b, 20.0, b), "gram", 4, 0.05)
    assert np.abs(growing).max() > 100
    assert_close(
        in_mode(double(t=20.0, circuit=circuit).estimate, mode)(*data.inputs), growing, 1e-8
    )


def test_an_unstable_loop_warns_and_with_saturation_latches():
    data = draw(3, 3, 8, 0.01, rho=0.9, dtype=complex)
    with pytest.warns(UserWarning, match="unstable on some channels"):
        make("ode", circuit=Circuit(weight_bits=3))(*data.inputs)
    layer = double(t=3.0, circuit=Circuit(weight_bits=3, saturation=1.0))
    expected = each(data, lambda a, b: saturating_flow(a, b, 3.0, 1.0), "gram", 3, 0.01)
    assert_close(in_mode(layer.estimate, "graph")(*data.inputs), expected, 2e-2)


FLAWED = {
    "weight_bits": 8,
    "weight_error": 0.003,
    "relative_error": 0.01,
    "input_bits": 7,
    "output_bits": 6,
}


@pytest.mark.enough(stores=["channel"])
@each_store
@pytest.mark.parametrize(
    ("n", "m"), [(4, 16), *(pytest.param(*x, marks=pytest.mark.slow) for x in ((16, 64), (60, 80)))]
)
@pytest.mark.parametrize("saturation", [None, "constellation"])
def test_no_eff_counts_the_hardwares_error(stores, n, m, saturation):
    def circuit(rho):
        """A Gram loop is stable while its errors' norm, about √n steps, is below λ_min + η.

        At (60, 80) that takes 10 bits, and 13 on correlated channels, with their smaller λ_min.
        """
        if (n, stores) != (60, "gram"):
            return Circuit(stores, **FLAWED, saturation=saturation)
        bits = 13 if rho else 10
        step = 2.0 ** (1 - bits)
        return Circuit(stores, bits, 0.2 * step, step, bits + 1, 7, saturation)

    mode = "eager" if saturation is None else "graph"  # the kernel, or many steps
    low, high = (0.9, 1.1) if saturation is None else (0.8, 1.25)
    settings = [{}, {"t": 3 / m, "analog_noise": 0.1}, {"eta": 0.0}]
    if saturation:  # Each takes seconds. Over the sizes, each way of storing meets each setting.
        settings = settings[::2] if (stores == "gram") == (n != 16) else settings[1:2]
    for options in settings:
        detect = functools.cache(lambda x, o=options: in_mode(make("ode", circuit=x, **o), mode))
        for rho in (0, 0.7):
            data = draw(n, m, 6000 // n, noise_for(1e-2, n, m, rho=rho), rho=rho)
            x_hat, no_eff = detect(circuit(rho))(*data.inputs)
            if (n, stores, saturation, options) == (60, "gram", None, {}):
                assert np.median(no_eff / make("ode")(*data.inputs)[1]) > 1.15  # visibly imperfect
            assert np.isnan(no_eff).mean() < 0.2
            assert low < np.nanmean(np.abs(x_hat - data.x) ** 2 / no_eff) < high, (options, rho)


@pytest.mark.enough(name=["ode"])
@pytest.mark.parametrize(
    ("stores", "name", "t"),
    [
        ("gram", "ode", None),
        ("channel", "ode", None),
        ("gram", "ode", [0.05, 0.3]),
        ("channel", "tode", [0.1]),
    ],
)
def test_the_theory_is_the_layers_mean(stores, name, t):
    h = np.tile(DATA.h[0], (20_000, 1, 1))
    circuit = Circuit(stores, 5, 0.02, 0.05, input_bits=6, output_bits=5)
    data, layer = draw(4, 9, len(h), NO, h=h), make(name, circuit=circuit, analog_noise=0.1)
    x = layer.estimate(*data.inputs) if t is None else layer.trajectory(*data.inputs, times=t)
    options = {"schedule": layer.schedule, "analog_noise": 0.1, "draws": 500}
    expected = theory.circuit_mse(h[:8], NO, t, circuit, **options).mean(0)
    assert np.all(abs(expected / theory.circuit_mse(h[0], NO, t, Circuit(), **options) - 1) > 1e-3)
    assert_mean(np.sum(np.abs(x - data.x) ** 2, -1).T, expected)


def test_the_ideal_theory_is_the_papers():
    np.testing.assert_allclose(
        theory.circuit_mse(DATA.h, NO, [0.1, 1], Circuit()), theory.ode_mse(DATA.h, NO, [0.1, 1])
    )
    np.testing.assert_allclose(
        theory.circuit_mse(DATA.h, NO, None, Circuit()), theory.mmse(DATA.h, NO)
    )


@pytest.mark.enough(stores=["gram"])
@each_store
def test_the_designers_answers_are_tight(stores):
    data = draw(8, 32, 4000, 0.5)

    def excess(**settings):
        x = make("ode", circuit=Circuit(stores, **settings)).estimate(*data.inputs)
        return np.mean(np.abs(x - data.x) ** 2) / np.mean(np.abs(ideal - data.x) ** 2) - 1

    ideal, h = make("ode").estimate(*data.inputs), data.h[:200]
    bits = theory.fewest_bits(h, 0.5, 0.2, Circuit(stores))
    assert excess(weight_bits=bits) < 0.2 < excess(weight_bits=bits - 1)
    error = theory.largest_error(h, 0.5, 0.2, Circuit(stores))
    assert excess(weight_error=0.9 * error) < 0.2 < excess(weight_error=1.1 * error)
    with pytest.raises(ValueError, match="No `weight_bits` stays within `margin`"):
        theory.fewest_bits(h, 0.5, 0.01, Circuit(stores, output_bits=3))


def test_saturation_beats_lmmse_tenfold_at_full_load():
    data = draw(32, 32, 500, 0.04, bits=2, gain=32**-0.5)
    box = make("ode", bits=2, eta=0.0, circuit=Circuit(saturation="constellation"))
    assert data.ser(box(*data.inputs)[0]) <= 0.1 * data.ser(make("ode")(*data.inputs)[0])


@pytest.mark.enough(t=[1.0])
@pytest.mark.parametrize("t", [None, 1.0])
def test_analog_noise_under_a_distant_limit_is_that_of_the_linear_flow(t):
    data = draw(2, 8, 3000, 0.1, h=np.tile(DATA.h[0, :8, :2], (3000, 1, 1)))
    layer = make("ode", t=t, analog_noise=2.0, circuit=Circuit(saturation=50.0))
    x = in_mode(layer.estimate, "graph")(*data.inputs)
    assert_mean(
        np.sum(np.abs(x - data.x) ** 2, -1), theory.ode_mse(data.h[0], 0.1, 1.0, analog_noise=2.0)
    )


def test_errors_are_seeded_and_drawn_once_for_each_channel():
    layer = make("ode", circuit=Circuit(weight_error=0.02))

    def estimate(seed):
        config.seed = seed
        return layer.estimate(np.tile(DATA.y[0], (2, 3, 1)), DATA.h[[0, 0]][:, None], NO).numpy()

    x = estimate(1)
    np.testing.assert_array_equal(x, estimate(1))
    np.testing.assert_allclose(x[:, 0], x[:, 2], 1e-6)
    assert min(np.abs(x[0] - x[1]).max(), np.abs(x - estimate(2)).max()) > 1e-3


@pytest.mark.enough(options=[{}])
@pytest.mark.parametrize("options", [{}, {"t": 0.05, "solver": "euler", "step_size": 0.01}])
def test_gradients_pass_through_saturation(options):
    loss = weighed(double(output="bit", circuit=Circuit(saturation=0.9), **options))
    assert_slopes(loss, DATA.inputs, [(0, DATA.y[::-1]), (1, DATA.h[::-1])], "graph", 1e-7)


@each_store
def test_gradients_pass_straight_through_rounding(stores):
    def gradients(circuit):
        with portable():  # whose gradient every circuit has
            loss = weighed(double(output="bit", circuit=circuit))
            return gradient_of(loss)(*map(tensor, DATA.inputs))

    for ours, ideal in zip(
        gradients(Circuit(stores, 14, input_bits=14, output_bits=14)), gradients(None), strict=True
    ):
        assert_close(np.ravel(ours), np.ravel(ideal), 1e-2)


KINDS = {
    "linear": Circuit("channel", 6, 0.01),
    "saturating": Circuit(weight_bits=12, output_bits=8, saturation="constellation"),
}


@pytest.mark.enough(kind=["linear"])
@pytest.mark.parametrize("kind", KINDS)
def test_in_a_saved_model_an_ofdm_receiver_and_with_hard_input(kind, tmp_path):
    circuit = KINDS[kind]
    model = functional(make("tode", "bit", circuit=circuit))
    model.save(tmp_path / "model.keras")
    outputs = []
    for each_model in (model, keras.saving.load_model(tmp_path / "model.keras")):
        config.seed = 1
        outputs.append(each_model(INPUTS))
    np.testing.assert_array_equal(*outputs)

    link, h = scene("CDL")
    bits, received = link.send(h, np.float32(0.02))
    llr = traced(link.receiver(make("ode", "bit", 2, circuit=circuit)))(*received)
    np.testing.assert_array_equal(link.decode(llr), bits)

    h = 1e-7 * DATA.h * [1, 1, 0, 1]
    h[0], h[1, 0, 0] = 0, np.nan
    llr = make("ode", "bit", circuit=circuit)(
        1e-7 * gaussian(np.random.default_rng(0), 5, 9), h, 1e-14
    ).numpy()
    assert np.isnan(llr).all((1, 2)).tolist() == [0, 1, 0, 0, 0]
    assert np.abs(llr[[0, 2, 3, 4], 2]).max() < 1e-5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stores": "grams"}, "Did you mean 'gram'"),
        ({"weight_bits": 1}, "`weight_bits` must be at least 2"),
        ({"input_bits": 256}, "counts bits, not levels"),
        ({"output_bits": 6.5}, "`output_bits` must be an integer"),
        ({"weight_error": 2}, "Write 2 % as 0.02"),
        ({"relative_error": -0.1}, "`relative_error` must not be negative"),
        ({"saturation": 0}, "`saturation` must be positive"),
        ({"saturation": True}, "`saturation` must be a real number"),
    ],
)
def test_a_bad_setting(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Circuit(**settings)


def test_a_circuit_in_the_wrong_place():
    box = Circuit(saturation="constellation")
    with pytest.raises(TypeError, match="`circuit` must be a Circuit"):
        make("ode", circuit={"weight_bits": 6})
    with pytest.raises(ValueError, match="needs `num_bits_per_symbol`"):
        make("ode", bits=None, circuit=box)
    with pytest.raises(ValueError, match="`prior` cannot be used"):
        make("ode", circuit=box)(*DATA.inputs, np.zeros((4, 4)))
    with pytest.raises(ValueError, match="no closed form"):
        theory.circuit_mse(DATA.h, NO, None, box)


@each_store
def test_without_read_back_the_stored_matrixs_solution_is_divided_by_the_ideal_gain(stores):
    circuit = Circuit(stores, weight_bits=5, read_back=False)
    x_hat, no_eff = double(circuit=circuit)(*DATA.inputs)
    gram = DATA.h.conj().swapaxes(1, 2) @ DATA.h
    gain = np.einsum("...ii->...i", np.linalg.solve(gram + NO * np.eye(4), gram)).real
    assert_close(x_hat, each(DATA, np.linalg.solve, stores, 5) / gain, 1e-9)
    np.testing.assert_allclose(no_eff, 1 / gain - 1, 1e-9)


@pytest.mark.parametrize(
    "circuit", [Circuit(relative_error=0.1), OpticalCircuit(coupler_error=0.04, input_bits=8)]
)
@pytest.mark.parametrize("flow", [{}, {"t": 0.1, "analog_noise": 0.1}])
def test_without_read_back_the_receiver_knows_nothing_of_the_errors(circuit, flow):
    data, blind = draw(4, 32, 500, 0.6), dataclasses.replace(circuit, read_back=False)
    exact = Circuit(input_bits=circuit.input_bits)

    def run(circuit, method="__call__"):
        config.seed = 1
        return getattr(make("ode", circuit=circuit, **flow), method)(*data.inputs)

    np.testing.assert_array_equal(run(blind, "estimate"), run(circuit, "estimate"))
    np.testing.assert_allclose(run(blind)[1], run(exact)[1], 1e-3)
    worse, better = (np.mean(np.abs(run(x)[0] - data.x) ** 2) for x in (blind, circuit))
    assert worse > better


def test_read_back_is_saved_and_leaves_other_configs_as_they_were():
    for kind in (Circuit, OpticalCircuit):
        assert "read_back" not in make("ode", circuit=kind()).get_config()["circuit"]
        layer = make("ode", circuit=kind(read_back=False))
        assert type(layer).from_config(layer.get_config()).circuit == kind(read_back=False)
        np.testing.assert_array_equal(layer(*DATA.inputs), make("ode")(*DATA.inputs))
        with pytest.raises(TypeError, match="`read_back` must be True or False"):
            kind(read_back="no")
    with pytest.raises(ValueError, match="`read_back` must be True with a `saturation`"):
        Circuit(saturation=1.0, read_back=False)
