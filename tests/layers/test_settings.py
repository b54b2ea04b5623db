"""Settings that are assigned after the constructor, and the limits on their values."""

import inspect

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

from benchmarks.samples import draw
from sionna_odemmse import Circuit, ExponentialSchedule, MIMOLink, OAMPDetector, RKCDDetector
from sionna_odemmse.kernels.job import Job
from sionna_odemmse.kernels.launching import launch

from ..line import without_gradients
from ..selection import Without
from ..table import LAYERS, make

INPUTS = draw(3, 4, 5, 0.3).inputs
EULER = {"t": 0.1, "solver": "euler", "step_size": 0.02}
# A layer, its settings, and a new value that changes its output.
CHANGES = [
    *((name, {}, "hard_out", True) for name in LAYERS),
    ("list", {}, "demapping_method", "maxlog"),
    ("oamp", {"num_iter": 2}, "num_bits_per_symbol", [2, 6, 4]),
    ("rkcd", {"num_iter": 2, "learnable": True}, "num_bits_per_symbol", 2),
    ("ode", {}, "constellation_type", "pam"),
    ("ode", {}, "t", np.float32(0.125)),
    ("ode", {}, "eta", 2),
    ("ode", {}, "circuit", Circuit(weight_bits=4, stores="channel")),
    ("ode", EULER, "solver", "rk4"),
    ("ode", EULER, "step_size", 0.05),
    ("ode", {"t": 0.1}, "init", "zeros"),
    ("tode", {"t": 0.1}, "schedule", ExponentialSchedule(5.0, 3.0)),
    ("rkcd", {}, "num_iter", np.int64(2)),
    ("rkcd", {"num_iter": 2}, "bounds", [0.1, 40.0]),
    ("rkcd", {"num_iter": 2, "learnable": True}, "precondition", np.False_),
    ("cg", {"num_iter": 2}, "precondition", np.True_),
    ("amp", {}, "damping", 1),
    ("gs", {}, "soft_output", "diagonal"),
    ("sor", {"num_iter": 1}, "omega", 1.5),
    ("oamp", {"num_iter": 2}, "variant", "ep"),
]


def output(layer):
    with without_gradients():
        return np.asarray(layer(*INPUTS))


@pytest.mark.enough(setting=Without("circuit"))
@pytest.mark.parametrize(("name", "options", "setting", "value"), CHANGES)
def test_an_assignment_has_the_constructors_effect(name, options, setting, value):
    layer = make(name, "bit", **options)
    twin = LAYERS[name](**{"num_bits_per_symbol": 4, **options, setting: value})
    before, weights = output(layer), layer.weights
    setattr(layer, setting, value)
    assert not np.array_equal(output(layer), before)
    np.testing.assert_array_equal(output(layer), output(twin))
    assert layer.get_config() == twin.get_config() | {"name": layer.name}
    assert [*map(id, layer.weights)] == [*map(id, weights)]


@pytest.mark.parametrize("name", LAYERS)
def test_no_argument_of_a_constructor_escapes_the_checks(name):
    layer = make(name, "bit")
    config, expected = layer.get_config(), output(layer)
    own = {*inspect.signature(type(layer).__init__).parameters, *config}
    for setting in own - {"self", "args", "kwargs", "name", "trainable", "config_version"}:
        for wrong in ("nonsense", -1):
            with pytest.raises((ValueError, TypeError, AttributeError), match=f"`{setting}`"):
                setattr(layer, setting, wrong)
    assert layer.get_config() == config
    np.testing.assert_array_equal(output(layer), expected)


@pytest.mark.parametrize(
    ("name", "options", "setting", "value", "message"),
    [
        ("oamp", {}, "learnable", True, "cannot be changed.* learnable=True"),
        ("rkcd", {"num_iter": 2, "learnable": True}, "learnable", False, "cannot be changed"),
        ("oamp", {"learnable": True}, "num_iter", 3, "cannot be changed.* num_iter=3"),
        ("oamp", {"learnable": True}, "variant", "ep", 'must be "oamp"'),
        ("ode", {}, "output", "symbol", "cannot be changed"),
        ("ode", {}, "constellation", Constellation("qam", 2), "cannot be changed"),
        ("rkcd", {}, "num_iter", 2.5, "must be an integer"),
        ("tode", {}, "eta", 1.0, "no argument"),
        ("ode", {}, "schedule", ExponentialSchedule(5.0, 3.0), "no argument"),
        ("sor", {}, "precondition", False, "no argument"),
        ("ode", EULER, "t", 1e9, "limit is 10,000,000"),
    ],
)
def test_what_cannot_take_effect_is_refused_by_name(name, options, setting, value, message):
    layer = make(name, "bit", **options)
    with pytest.raises((ValueError, TypeError, AttributeError), match=message) as error:
        setattr(layer, setting, value)
    assert f"`{setting}`" in str(error.value)


def test_solver_and_step_size_may_come_in_either_order():
    layer = make("ode", "bit", t=0.1)
    exact = output(layer)
    with pytest.warns(UserWarning, match="`step_size` has no effect until `solver`"):
        layer.step_size = 0.02
    for solver in ("euler", "exact", "euler"):
        layer.solver, layer.t = solver, 0.1
        expected = exact if solver == "exact" else output(make("ode", "bit", **EULER))
        np.testing.assert_array_equal(output(layer), expected)
        np.testing.assert_array_equal(output(type(layer).from_config(layer.get_config())), expected)


def test_a_subclass_keeps_its_own_attributes():
    class Mine(RKCDDetector):
        def __init__(self, bits, t):
            super().__init__(num_bits_per_symbol=bits)
            self.num_bits_per_symbol, self.t, self.num_iter, self.learnable = bits, t, 2, False

    layer = Mine(4, -1)
    assert (layer.num_bits_per_symbol, layer.t) == (4, -1)
    np.testing.assert_array_equal(output(layer), output(make("rkcd", "bit", num_iter=2)))
    with pytest.raises(ValueError, match="`num_iter`"):
        layer.num_iter = -1


@pytest.mark.parametrize(
    ("name", "options", "missing"),
    [
        ("oamp", {"learnable": True}, "'gamma', 'phi', 'theta', 'xi'"),
        ("ode", {"analog_noise": -1.0}, "'analog_draws'"),
    ],
)
def test_a_layer_that_was_changed_past_its_checks_starts_no_launch(name, options, missing):
    layer = make(name, "bit")
    vars(layer).update(options)
    with pytest.raises(TypeError, match=f"needs the arrays \\[{missing}\\]"):
        layer(*INPUTS)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (Job.of("cholesky", in_circuit=True, weight_error=0.1), "weight_draws"),
        (Job.of("optics", in_circuit=True, phase_error=0.1), "mesh_draws"),
        (Job.of("flow_stepped", knots=5), "schedule"),
        (Job.of("list_search"), "levels of a constellation"),
    ],
)
def test_no_launch_starts_with_an_array_missing(job, message):
    with pytest.raises(TypeError, match=message):
        launch.run(job, lambda: 1, *INPUTS)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ode", {"solver": "euler", "t": 1e3, "step_size": 1e-9}, "1e\\+12 steps.* `step_size`"),
        ("tode", {"solver": "rk4", "t": 1e300, "step_size": 1e-300}, "limit is 10,000,000"),
        *((x, {"num_iter": 10**12}, "`num_iter` must be at most") for x in ("rkcd", "sor", "oamp")),
        ("rkcd", {"num_stages": 10**12}, "`num_stages` must be at most"),
    ],
)
def test_too_many_steps_are_refused_at_once(name, options, message):
    with pytest.raises(ValueError, match=message):
        make(name, **options)


def test_the_limit_on_steps_also_holds_for_times_and_for_steps_that_the_channel_sets():
    with pytest.raises(ValueError, match=r"`times` reaches 1e\+09"):
        make("ode", **EULER).trajectory(*INPUTS, times=[0.0, 1e9])
    with pytest.raises(ValueError, match="more than `max_iter` = 10000000"):
        make("ode", solver="euler", t=1e10, max_iter=10**15)(*INPUTS)


@pytest.mark.parametrize(
    ("bits", "kind", "hint"),
    [(64, "qam", "64-QAM is 6"), (32, "pam", "32-PAM is 5"), ([4, 16], "qam", "16-QAM is 4")],
)
def test_a_number_of_points_is_not_taken_for_bits(bits, kind, hint):
    with pytest.raises(ValueError, match=f"`num_bits_per_symbol` .*{hint}"):
        OAMPDetector(constellation_type=kind, num_bits_per_symbol=bits)
    with pytest.raises(ValueError, match=hint):
        MIMOLink(make("ode", bits=None), 2, 4, bits, constellation_type=kind)


@pytest.mark.parametrize("method", ["__call__", "estimate"])
def test_a_broadcast_that_cannot_fit_says_memory(method, path):
    y, h = np.ones((10**6, 1), np.complex64), np.ones((10**6, 1, 1, 1), np.complex64)
    with pytest.raises(MemoryError, match=r"\(1000000, 1000000\).* memory.* stray axis of size 1"):
        getattr(make("ode", "bit"), method)(y, h, 0.1)
