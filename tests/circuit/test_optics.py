"""The flow on meshes of interferometers, against SciPy on the stored matrix, and its theory."""

from itertools import product

import keras
import numpy as np
import pytest
from scipy import linalg
from sionna.phy import config

from benchmarks.samples import draw, scenario
from sionna_odemmse import Circuit, InverseSchedule, OpticalCircuit, sweep, theory

from .. import reference
from ..kernels.test_detectors import KINDS, Wavy, assert_both_paths_agree, hard_channels
from ..layers.test_keras import INPUTS, functional
from ..layers.test_special_points import assert_slopes, weighed
from ..line import gradient_of, tensor
from ..table import assert_close, assert_mean, in_mode, make, portable
from .test_mesh import with_loss

NO, LOSS_DB = 0.3, 1.0
# For an odd number of streams, the two meshes mirror each other, and their loss keeps G Hermitian.
DATA = draw(4, 7, 5, NO, dtype=complex)
LOSSY = OpticalCircuit(loss_db=LOSS_DB)
FLAWED = OpticalCircuit(0.02, 0.01, 8, 0.2, input_bits=7, output_bits=6)
pytestmark = pytest.mark.filterwarnings("ignore:`circuit` is unstable")


def double(name="ode", circuit=LOSSY, **options):
    return make(name, precision="double", circuit=circuit, **options)


def stored(y, h, eta=NO, loss_db=LOSS_DB):
    """A and b of one channel, from the meshes of the `interferometer` package."""
    gram, b = reference.normal_equations(y, h, 0)
    values, v = (x[..., ::-1] for x in np.linalg.eigh(gram))
    held = with_loss(v, loss_db) * values @ with_loss(v.conj().T, loss_db)
    return held + eta * np.eye(len(b)), b


def each(solve, data=DATA, **settings):
    return np.stack([solve(*stored(y, h, **settings)) for y, h in zip(data.y, data.h, strict=True)])


def scheduled(a, b):
    return reference.scheduled_flow(a, b, [0.2], b, InverseSchedule(3.0, 0.01).excess)[0]


SCHEDULE = {"name": "tode", "t": 0.2, "schedule": InverseSchedule(3.0, 0.01)}
FLOWS = {
    "settled": ({}, np.linalg.solve, 1e-10),
    "at t": ({"t": 0.1}, lambda a, b: reference.flow(a, b, 0.1, b), 1e-10),
    "from 0": ({"t": 1e9, "init": "zeros"}, np.linalg.solve, 1e-10),
    "schedule": (SCHEDULE, scheduled, 1e-7),
    "Euler": (
        {"t": 0.09, "solver": "euler", "step_size": 0.01},
        lambda a, b: reference.euler(a, b, 0.01, 9, b)[-1],
        1e-10,
    ),
    "settling": ({"solver": "rk4"}, np.linalg.solve, 1e-5),
}


@pytest.mark.enough(flow=["at t", "schedule", "Euler"], mode=["eager"])
@pytest.mark.parametrize(
    ("flow", "mode"),
    [
        *product(FLOWS, ["eager"]),
        ("at t", "graph"),
        ("settling", "graph"),
        ("schedule", "xla"),
        ("Euler", "xla"),
    ],
)
def test_the_flow_is_scipys_on_the_stored_matrix(flow, mode):
    (options, solve, tolerance), (a, _) = FLOWS[flow], stored(DATA.y[0], DATA.h[0])
    assert np.abs(a - a.conj().T).max() > 0.01
    signature = [([None, *x.shape[1:]] if x.ndim > 2 else x.shape, x.dtype) for x in DATA.inputs]
    signature[0] = [None, 7], DATA.y.dtype
    layer = double(**options)
    found = in_mode(lambda y, h, s: layer.estimate(y, h, s), mode, signature)(*DATA.inputs)
    assert_close(found, each(solve), tolerance)


CORRECTED = OpticalCircuit(0.05, 0.01, loss_db=0.1, corrected=True)
ON_BOTH_PATHS = {
    "settled": ("ode", {"circuit": FLAWED}),
    "noisy": ("ode", {"circuit": CORRECTED, "analog_noise": 0.1, "eta": 0.5}),
    "at t": ("ode", {"circuit": LOSSY, "t": 3.0, "init": "zeros"}),
    "no time": ("tode", {"circuit": LOSSY, "t": 0.0, "analog_noise": 0.1}),
    "schedule": ("tode", {"circuit": CORRECTED, "t": 0.7, "analog_noise": 0.1}),
    "own schedule": ("tode", {"circuit": FLAWED, "t": 9.0, "schedule": Wavy()}),
    "given steps": ("tode", {"circuit": FLAWED, "t": 0.055, "solver": "euler", "step_size": 0.002}),
    "own steps": ("tode", {"circuit": FLAWED, "t": 0.3, "solver": "rk4", "analog_noise": 0.1}),
    "settling": ("ode", {"circuit": CORRECTED, "solver": "euler", "eta": 1.0}),
}


@pytest.mark.enough(case=["settled", "schedule", "own steps", "settling"], precision=["single"])
@pytest.mark.parametrize("case", ON_BOTH_PATHS)
@pytest.mark.parametrize("precision", ["single", "double"])
def test_both_paths_agree(case, precision, launches):
    assert_both_paths_agree(*ON_BOTH_PATHS[case], precision, launches)


@pytest.mark.parametrize("n", [1, 2, 6])
def test_the_kernel_has_the_meshes_of_other_sizes(n):
    data, layer = draw(n, 7, 9, NO, dtype=complex), double(circuit=FLAWED)
    config.seed = 1
    found = layer(*data.inputs)
    with portable():
        config.seed = 1
        assert_close(np.ravel(found), np.ravel(layer(*data.inputs)), 1e-9)


def test_too_long_a_step_is_refused(path):
    with pytest.raises(ValueError, match="unstable on 5 channel"):
        double(t=1.0, solver="euler", step_size=0.5)(*DATA.inputs)


def test_a_trajectory_and_a_prior():
    found = double().trajectory(*DATA.inputs, times=[0.3, 0.0, 0.1])
    for states, t in zip(found, (0.3, 0.0, 0.1), strict=True):
        assert_close(states, each(lambda a, b, t=t: reference.flow(a, b, t, b)), 1e-10)
    data, rng = draw(3, 3, 3000, 1.0), np.random.default_rng(0)
    prior = rng.normal(2 * data.bits - 1, 2**0.5).astype(np.float32)
    (x_hat, no_eff), (_, alone) = (
        make("ode", circuit=FLAWED)(*data.inputs, x) for x in (prior, None)
    )
    assert 0.9 < np.mean(np.abs(x_hat - data.x) ** 2 / no_eff) < 1.1
    assert np.median(no_eff / alone) < 0.95


@pytest.mark.parametrize(
    ("circuit", "same"),
    [
        (OpticalCircuit(corrected=True), None),
        (OpticalCircuit(input_bits=6, output_bits=5), Circuit(input_bits=6, output_bits=5)),
    ],
)
def test_flawless_meshes_change_nothing(circuit, same, launches):
    np.testing.assert_array_equal(*(make("ode", circuit=x)(*DATA.inputs) for x in (circuit, same)))
    assert len(launches) == 2


@pytest.mark.parametrize(
    ("n", "m", "channel", "no", "options"),
    [
        (4, 16, "Rayleigh", 0.05, {}),
        (5, 4, "Kronecker", 0.5, {"t": 0.5, "analog_noise": 0.1}),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [
                (8, 8, "Rayleigh", 0.3, {"analog_noise": 0.01}),
                (16, 64, "Kronecker", 1.0, {"name": "tode", "t": 0.1, "analog_noise": 0.1}),
                (4, 32, "line of sight", 0.5, {"t": 0.1, "solver": "euler"}),
                (33, 64, "Rayleigh", 1.0, {"eta": 3.0}),
            ]
        ),
    ],
)
def test_no_eff_counts_the_hardwares_error(n, m, channel, no, options):
    data = draw(n, m, 6000 // n, no, h=scenario(channel, 6000 // n, n, m))
    (x_hat, no_eff), (_, ideal) = (
        make(**{"name": "ode", **options}, circuit=x)(*data.inputs) for x in (FLAWED, None)
    )
    assert np.isnan(no_eff).mean() < 0.2
    assert np.nanmedian(no_eff / ideal) > 1.02
    assert 0.9 < np.nanmean(np.abs(x_hat - data.x) ** 2 / no_eff) < 1.1


@pytest.mark.enough(name=["ode"])
@pytest.mark.parametrize(("name", "t"), [("ode", None), ("tode", [0.05, 0.3])])
def test_the_theory_is_the_layers_mean(name, t):
    h = np.tile(DATA.h[0], (8000, 1, 1))
    data, layer = draw(4, 7, len(h), NO, h=h), make(name, circuit=FLAWED, analog_noise=0.1)
    x = layer.estimate(*data.inputs) if t is None else layer.trajectory(*data.inputs, times=t)
    options = {"schedule": layer.schedule, "analog_noise": 0.1}
    expected = theory.circuit_mse(h[:400], NO, t, FLAWED, **options, draws=2).mean(0)
    assert np.all(abs(expected / theory.circuit_mse(h[0], NO, t, Circuit(), **options) - 1) > 1e-3)
    assert_mean(np.sum(np.abs(x - data.x) ** 2, -1).T, expected)


def test_the_theory_is_exact_without_random_errors():
    a, _ = stored(DATA.y[0], DATA.h[0])
    w = np.linalg.solve(a, DATA.h[0].conj().T)
    noise = np.trace(linalg.solve_continuous_lyapunov(a, 0.1 * np.eye(4))).real
    expected = np.sum(abs(w @ DATA.h[0] - np.eye(4)) ** 2) + NO * np.sum(abs(w) ** 2) + noise
    found = theory.circuit_mse(DATA.h[0], NO, None, LOSSY, analog_noise=0.1)
    assert found == pytest.approx(expected, rel=1e-9)


def test_rounded_phases_are_those_of_the_theory():
    """Without noise, the MSE is the sum of the squared errors for the n unit vectors."""
    circuit, h = OpticalCircuit(phase_bits=5), DATA.h[:, None]
    x = double(circuit=circuit, eta=NO).estimate(DATA.h.swapaxes(1, 2), h, no=0.0)
    expected = theory.circuit_mse(DATA.h, 0.0, None, circuit, NO)
    assert np.all(expected > 1.1 * theory.circuit_mse(DATA.h, 0.0, None, Circuit(), NO))
    np.testing.assert_allclose(np.sum(np.abs(x - np.eye(4)) ** 2, (1, 2)), expected, 1e-8)


def test_the_designers_answers_are_tight():
    def excess(**settings):
        found = theory.circuit_mse(h, 0.5, None, OpticalCircuit(**settings), draws=4)
        return found.mean() / theory.mmse(h, 0.5).mean() - 1

    h = draw(4, 16, 30, 0.5).h
    bits = theory.fewest_bits(h, 0.5, 0.1, OpticalCircuit())
    assert excess(phase_bits=bits) < 0.1 < excess(phase_bits=bits - 1)
    error = theory.largest_error(h, 0.5, 0.1, OpticalCircuit())
    assert excess(coupler_error=error) < 0.1 < excess(coupler_error=1.02 * error)
    assert theory.largest_error(h, 0.5, 0.1, OpticalCircuit(corrected=True)) > 3 * error
    with pytest.raises(ValueError, match="`of` must be one of 'coupler_error', 'phase_error'"):
        theory.largest_error(h, 0.5, 0.1, OpticalCircuit(), of="weight_error")
    with pytest.raises(ValueError, match=r"pass `circuit=OpticalCircuit\(\)`"):
        theory.fewest_bits(h, 0.5, of="phase_bits")


@pytest.mark.enough(path=["kernel"])
@pytest.mark.parametrize("options", [{}, pytest.param({"solver": "euler"}, marks=pytest.mark.slow)])
def test_an_unstable_loop_is_a_result(options, path):
    circuit, data = OpticalCircuit(phase_bits=2), draw(4, 4, 30, 0.01, dtype=complex)
    stable = np.isfinite(theory.circuit_mse(data.h, 0.01, None, circuit))
    assert 3 < stable.sum() < 27
    assert theory.unstable_share(data.h, 0.01, circuit) == pytest.approx(1 - stable.mean())
    with pytest.warns(UserWarning, match="unstable on some channels"):
        x_hat, _ = double(circuit=circuit, max_iter=500, **options)(*data.inputs)
    np.testing.assert_array_equal(np.isnan(x_hat).all(-1), ~stable)
    late = double(circuit=circuit, t=30.0, **options)
    np.testing.assert_array_equal(late.convergence(*data.inputs).stable, stable)
    assert np.abs(late.estimate(*data.inputs))[~stable].max() > 1e6


@pytest.mark.enough(n=[5])
@pytest.mark.parametrize(("n", "m"), [(4, 6), (5, 3)])
@pytest.mark.parametrize("t", [None, 0.4])
def test_nearly_flawless_meshes_meet_the_ideal_flow_on_hard_channels(n, m, t, path):
    """One channel is diagonal, one is 0, and `hard_channels` has the others."""
    y, h, no = (np.concatenate([x[:2], x]) for x in hard_channels(n, m))
    h[0], h[1] = np.eye(m, n) * np.arange(1, n + 1), 0
    circuit = OpticalCircuit(1e-12, 1e-12, 32, 1e-12, corrected=True)
    found, ideal = (double(circuit=x, t=t, output="bit")(y, h, no=no) for x in (circuit, None))
    assert np.isnan(found).any((1, 2)).tolist() == [x == "NaN" for x in (0, 0, *KINDS)]
    np.testing.assert_allclose(found, ideal, 1e-3, 1e-3)


def singular_channels(count=60):
    """At (4, 6), a third has one silent stream, a third has two, and a third has two alike."""
    h = draw(4, 6, count, NO).h
    h[0::3, :, 1], h[1::3, :, 1:3], h[2::3, :, 1] = 0, 0, h[2::3, :, 0]
    return h


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("circuit", [OpticalCircuit(0.02, 0.001, corrected=True), FLAWED, LOSSY])
def test_a_mode_without_gain_or_noise_is_not_unstable(circuit, precision, path):
    layer = make("ode", "bit", precision=precision, circuit=circuit)
    for h, no in product([singular_channels(), draw(4, 2, 60, NO).h], [0.0, 1e-8]):
        assert np.isfinite(layer(h.sum(-1), h, no=no)).all()
        assert theory.unstable_share(h, no, circuit, draws=2) == 0


@pytest.mark.parametrize(
    "circuit", [Circuit(), OpticalCircuit(), OpticalCircuit(phase_error=1e-20)]
)
@pytest.mark.parametrize("no", [0.0, 1e-20, 1e-9])
def test_without_noise_the_theory_loses_the_dependent_streams(circuit, no):
    h = singular_channels()
    lost = 4 - np.linalg.matrix_rank(h)
    np.testing.assert_allclose(theory.mmse(h, no), lost, 1e-5)
    np.testing.assert_allclose(theory.circuit_mse(h, no, None, circuit), lost, 1e-5)


def test_a_silent_stream_leaves_a_crossbar_stable_too(path):
    h, circuit = singular_channels()[1::3], Circuit(weight_bits=8)
    assert np.isfinite(make("ode", "bit", circuit=circuit)(h.sum(-1), h, no=0.0)).all()
    assert theory.unstable_share(h, 0.0, circuit) == 0


def test_one_stream_an_empty_batch_and_physical_units(path):
    layer, inputs = make("ode", "bit", circuit=OpticalCircuit(0.1, 0.1)), draw(1, 3, 4, NO).inputs
    np.testing.assert_allclose(layer(*inputs), make("ode", "bit")(*inputs), 1e-4, 1e-4)
    assert tuple(layer(DATA.y[:0], DATA.h[:0], NO).shape) == (0, 4, 4)
    layer = make("ode", "bit", circuit=LOSSY)
    assert_close(layer(1e-7 * DATA.y, 1e-7 * DATA.h, 1e-14 * NO), layer(*DATA.inputs), 1e-3)


def test_a_rate_beyond_the_range_of_numbers_gives_nan(path):
    x_hat, _ = double(t=1.0, eta=1e200)(*DATA.inputs)
    assert np.isnan(x_hat).all()


def test_single_precision_keeps_a_weak_stream_beside_a_strong_one(path):
    data = draw(3, 7, 20, NO, h=draw(3, 7, 20, NO).h * [1, 3e3, 1])
    circuit = OpticalCircuit(phase_error=1e-12)
    found, ideal = (make("ode", circuit=x)(*data.inputs)[1] for x in (circuit, None))
    np.testing.assert_allclose(np.asarray(found)[:, ::2], np.asarray(ideal)[:, ::2], 1e-2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("circuit", OpticalCircuit(0.02)),
        ("circuit", Circuit(weight_error=0.01)),
        ("analog_noise", 0.1),
    ],
)
def test_random_errors_that_are_set_later_are_drawn_too(name, value, path):
    later, found = make("ode"), []
    setattr(later, name, value)
    for layer in (later, make("ode", **{name: value})):
        config.seed = 1
        found.append(layer(*DATA.inputs))
    np.testing.assert_array_equal(*found)


def test_errors_are_seeded_and_drawn_once_for_each_channel():
    layer = make("ode", circuit=OpticalCircuit(0.02))

    def estimate(seed):
        config.seed = seed
        return layer.estimate(np.tile(DATA.y[0], (2, 3, 1)), DATA.h[[0, 0]][:, None], NO).numpy()

    x = estimate(1)
    np.testing.assert_array_equal(x, estimate(1))
    np.testing.assert_allclose(x[:, 0], x[:, 2], 1e-6)
    assert min(np.abs(x[0] - x[1]).max(), np.abs(x - estimate(2)).max()) > 1e-3


@pytest.mark.enough(flow=["settled"], mode=["eager"])
@pytest.mark.parametrize(
    ("flow", "mode"),
    [
        ("settled", "eager"),
        ("Euler", "eager"),
        ("schedule", "graph"),
        ("settling", "graph"),
        ("settled", "xla"),
    ],
)
def test_gradients_pass_straight_through_the_meshes(flow, mode):
    """By y and σ² they are exact. By H, they tend to those of the ideal flow."""
    options = FLOWS[flow][0] | {"output": "bit"}
    inputs, directions = [DATA.y, DATA.h, DATA.s], [(0, DATA.y[::-1]), (2, DATA.s)]
    assert_slopes(weighed(double(**options)), inputs, directions, mode, 1e-3)
    with portable():
        ours, ideal = (
            gradient_of(weighed(double(circuit=x, **options)))(*map(tensor, inputs))[1]
            for x in (OpticalCircuit(1e-5, loss_db=1e-4), None)
        )
    assert_close(np.ravel(ours), np.ravel(ideal), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_a_compiled_call_has_the_statistics_of_an_eager_one(mode):
    layer, inputs = double("tode", FLAWED, t=0.3, analog_noise=0.1), draw(3, 5, 2000, NO).inputs
    (x_hat, no_eff), (eager_x_hat, eager) = (in_mode(layer, x)(*inputs) for x in (mode, "eager"))
    assert_mean(np.log(np.asarray(no_eff) / np.asarray(eager)).mean(-1), 0)
    assert_mean(np.mean(np.abs(x_hat) ** 2 - np.abs(eager_x_hat) ** 2, -1), 0)


def test_in_a_saved_model_and_a_sweep(tmp_path):
    model = functional(make("tode", "bit", circuit=FLAWED))
    model.save(tmp_path / "model.keras")
    loaded, outputs = keras.saving.load_model(tmp_path / "model.keras"), []
    for each_model in (model, loaded):
        config.seed = 1
        outputs.append(each_model(INPUTS))
    np.testing.assert_array_equal(*outputs)
    assert loaded.layers[-1].circuit == FLAWED

    texts = ["ode", "ode:circuit=OpticalCircuit(coupler_error=0.39,phase_error=0.39)"]
    size = {"num_streams": 2, "num_rx_ant": 2, "modulation": "qpsk", "max_frames": 500}
    ideal, optics = sweep(texts, **size, ebno_db=[15], progress=False).rows()
    assert optics["bit_errors"] > 10 * (ideal["bit_errors"] + 1)
    assert optics["unstable"] > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coupler_error": 2}, "is in radians and must be at most π/8.* Write 2° as 0.0349"),
        ({"phase_error": 0.5}, "`phase_error` is in radians"),
        ({"phase_error": -0.1}, "must not be negative"),
        ({"phase_bits": 256}, "counts bits, not levels"),
        ({"loss_db": -0.2}, "as a positive number"),
        ({"loss_db": 10}, "not in the mesh"),
        ({"corrected": "yes"}, "`corrected` must be True or False"),
    ],
)
def test_a_bad_setting(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        OpticalCircuit(**settings)
