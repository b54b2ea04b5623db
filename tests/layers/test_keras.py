"""The layers as parts of Keras models."""

import inspect
import json
import subprocess
import sys

import keras
import numpy as np
import pytest
from sionna.phy import Block
from sionna.phy.mapping import Constellation, Mapper

from benchmarks.samples import draw
from sionna_odemmse import ExponentialSchedule, RKCDDetector, Schedule, TODEMMSEDetector
from sionna_odemmse.backend import ops

from ..line import TORCH, tensor, traced, variable
from ..table import LAYERS, assert_close, in_mode, in_modes, make

DATA = draw(3, 6, 20, 0.2)
INPUTS = [DATA.y, DATA.h, np.full((20, 1), 0.2, np.float32)]
OPTIONS = {
    "ode": {"t": 0.3, "eta": 0.5, "solver": "rk4", "step_size": 0.02, "init": "zeros"},
    "tode": {"t": 0.4, "schedule": ExponentialSchedule(3.0, 7.0), "soft_output": "fast"},
    "rkcd": {"num_iter": 4, "damping": 3.0, "bounds": (0.1, 60.0), "learnable": True},
    "sor": {"num_iter": 2, "omega": 1.2, "symmetric": True, "eta": 0.1},
    "oamp": {"num_iter": 3, "learnable": True},
    "cg": {"num_iter": 2, "precondition": True, "soft_output": "diagonal"},
    "amp": {"num_iter": 2, "damping": 0.8},
    "admm": {"num_iter": 2, "penalty": 2.0, "dual_step": 1.0},
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def functional(*layers):
    y, h = keras.Input((6,), dtype="complex64"), keras.Input((6, 3), dtype="complex64")
    no = keras.Input((1,))
    return keras.Model([y, h, no], [layer(y, h, no=no) for layer in layers])


def custom():
    points = np.array([1, 1j, -2, 0.5 - 1j])
    return Constellation("custom", 2, points, normalize=True, center=True)


@pytest.mark.enough(name=["rkcd", "list"])
@each_layer
def test_functional_model(name, capsys):
    layers = make(name, "bit"), make(name, "symbol", hard_out=True), make(name)
    model = functional(*layers)
    expected = [layer(DATA.y, DATA.h, no=0.2) for layer in layers]
    model.compile(run_eagerly=name != "ode")  # tracing the three layers twice takes seconds
    found = model.predict(INPUTS, batch_size=8, verbose=0)
    for spec, ours, wanted in zip(
        *map(keras.tree.flatten, (model.output, found, expected)), strict=True
    ):
        assert (spec.shape, spec.dtype) == (
            (None, *wanted.shape[1:]),
            np.asarray(wanted).dtype.name,
        )
        assert_close(np.reshape(ours, (20, -1)), np.reshape(wanted, (20, -1)), 5e-3)
    model.summary(line_length=160)
    assert LAYERS[name].__name__ in capsys.readouterr().out


@pytest.mark.both_precisions(name=["rkcd"])
@pytest.mark.parametrize(("name", "jit"), [("ode", False), ("list", False), ("rkcd", True)])
@pytest.mark.slow
def test_fit_learns_a_wrong_noise_variance_through_a_subclassed_model(name, jit):
    class Receiver(keras.Model):
        def __init__(self):
            super().__init__()
            self.log_no = self.add_weight((), keras.initializers.Constant(2.0))
            self.detector = make(name, "bit", 2)

        def call(self, inputs):
            return self.detector(*inputs, no=keras.ops.exp(self.log_no))

    data = draw(3, 6, 2000, 1.0, bits=2)
    bits = np.stack([data.x.real < 0, data.x.imag < 0], -1).astype(np.float32)
    model, schedule = Receiver(), keras.optimizers.schedules.CosineDecay(0.2, 66)
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(schedule, beta_1=0.5), loss, jit_compile=jit)
    model.fit((data.y, data.h), bits, batch_size=96, epochs=3, verbose=0)
    assert abs(model.log_no.numpy()) < 0.3


@pytest.mark.enough(name=["rkcd"])
@pytest.mark.parametrize(("name", "mode"), in_modes(LAYERS, graph=["rkcd"], xla=[]))
def test_inside_a_sionna_block(name, mode):
    class Receiver(Block):
        def __init__(self):
            super().__init__()
            self.detector = make(name, "bit")

        def call(self, y, h, no):
            return self.detector(y, h, no)

    block = Receiver()
    run = traced(block) if mode == "graph" else in_mode(block, mode)
    assert_close(run(DATA.y, DATA.h, 0.2), block.detector(*DATA.inputs), 5e-3)


@each_layer
def test_config_is_complete(name):
    layer = LAYERS[name](
        "symbol", "maxlog", "custom", None, custom(), False, "double", **OPTIONS.get(name, {})
    )
    config = json.loads(json.dumps(layer.get_config()))
    assert set(inspect.signature(LAYERS[name]).parameters) - set(config) <= {
        "args",
        "kwargs",
        "device",
    }
    assert OPTIONS.get(name, {}).keys() | {"output", "hard_out"} <= config.keys()
    again = LAYERS[name].from_config(config)
    assert json.loads(json.dumps(again.get_config())) == config
    np.testing.assert_array_equal(again(*DATA.inputs), layer(*DATA.inputs))


LOAD = """
import sys
{imports}
import numpy as np
model = keras.saving.load_model(sys.argv[1] + "/model.keras")
inputs = list(np.load(sys.argv[1] + "/inputs.npz").values())
np.savez(sys.argv[1] + "/outputs.npz", *map(keras.ops.convert_to_numpy, model(inputs)))
"""


@pytest.mark.enough(imports=["import sionna_odemmse, keras"])
@pytest.mark.parametrize(
    ("imports", "names"),
    [("import sionna_odemmse, keras", LAYERS), ("import keras, sionna_odemmse", ["tode"])],
)
def test_a_saved_model_loads_in_a_new_process(imports, names, tmp_path):
    layers = [LAYERS[name](constellation=custom(), **OPTIONS.get(name, {})) for name in names]
    model = functional(*layers, *(make(name, "bit") for name in names))
    rng = np.random.default_rng(0)
    model.set_weights([w + rng.uniform(-0.1, 0.1, w.shape) for w in model.get_weights()])
    model.save(tmp_path / "model.keras")
    np.savez(tmp_path / "inputs.npz", *INPUTS)
    subprocess.run(
        [sys.executable, "-c", LOAD.format(imports=imports), tmp_path], check=True, cwd=tmp_path
    )
    for found, expected in zip(
        np.load(tmp_path / "outputs.npz").values(), model(INPUTS), strict=True
    ):
        np.testing.assert_array_equal(found, expected)


def test_a_trained_constellation_and_a_users_schedule_are_saved(tmp_path):
    @keras.saving.register_keras_serializable("tests")
    class Constant(Schedule):
        def __init__(self, level):
            self.level = level

        def excess(self, t):
            return np.full_like(t, self.level)

        def integral(self, t):
            return self.level * t

    points = custom()
    points.points = variable(points.points)
    model = functional(TODEMMSEDetector(constellation=points, schedule=Constant(0.7)))
    model.weights[0].assign_add(np.float32([[0.3, 0], [0, 0], [0, 0.2], [0, 0]]))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    expected = LAYERS["ode"](constellation=points, eta=0.9)(*DATA.inputs)
    assert_close(keras.tree.flatten(loaded(INPUTS))[0], expected, 1e-3)


def test_a_config_from_a_later_release_is_refused():
    with pytest.raises(ValueError, match="Upgrade the package"):
        RKCDDetector.from_config({**make("rkcd").get_config(), "config_version": 3})


@pytest.mark.enough(name=["ode", "list"])
@each_layer
@pytest.mark.parametrize("precision", ["single", "double"])
def test_complex_constants_are_saved_with_all_their_digits(name, precision, tmp_path):
    y, h, s = draw(3, 6, 20, 0.2, noise="coloured", dtype=complex).inputs
    received, layer = keras.Input((6,), dtype="complex128"), make(name, "bit", precision=precision)
    outputs = [layer(received, h[0], s), layer(received, tensor(h[0]), no=0.2 + 0j)]
    keras.Model(received, outputs).save(tmp_path / "model.keras")
    found = keras.saving.load_model(tmp_path / "model.keras")(y)
    np.testing.assert_array_equal(found, [layer(y, h[0], s), layer(y, h[0], 0.2)])


@each_layer
def test_compute_output_shape(name):
    for layer in (make(name, "bit"), make(name, "symbol", hard_out=True), make(name)):
        expected = keras.tree.map_structure(
            lambda x: str((None, *x.shape[1:])), layer(*DATA.inputs)
        )
        for found in (
            layer.compute_output_shape((None, 6), (None, 6, 3), (6, 6)),
            layer.compute_output_shape([(None, 6), (6, 3), (None, 6, 6)]),
            layer.compute_output_shape((None, 6), (6, 3), no_shape=(None, 1)),
            layer.compute_output_shape([None, 6], (6, 3)),
        ):
            assert (
                tuple(map(str, found)) if isinstance(expected, tuple) else str(found)
            ) == expected


def variable_points(points):
    constellation = Constellation("custom", 2, points)
    constellation.points = variable(constellation.points)
    return constellation


@pytest.mark.stood_in_by("test_the_weight_gets_the_mappers_share_of_the_gradient_too")
def test_fit_and_load_weights_reach_a_constellations_variable(tmp_path):
    """OAMP uses the points in its denoiser, and in the demapper that all layers share."""
    data = draw(3, 6, 1024, 2.0, bits=2)
    points = variable_points(data.points * 0.6 * np.exp(0.5j))
    held, options = points.points, {"num_iter": 2, "learnable": True}
    model = functional(LAYERS["oamp"](constellation=points, **options))
    model.compile(
        keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.05, 48)),
        keras.losses.BinaryCrossentropy(from_logits=True),
        jit_compile=False,
    )
    model.fit([data.y, data.h, np.full((1024, 1), 2.0)], data.bits, 128, epochs=6, verbose=0)
    assert np.abs(np.angle(np.asarray(held) / data.points)).max() < 0.15
    model.save_weights(tmp_path / "model.weights.h5")
    fresh = variable_points(np.ones(4, complex))
    other = functional(LAYERS["oamp"](constellation=fresh, **options))
    other.load_weights(tmp_path / "model.weights.h5")
    np.testing.assert_array_equal(fresh.points, held)
    np.testing.assert_array_equal(other(INPUTS), model(INPUTS))


@pytest.mark.parametrize(
    "path", ["portable", pytest.param("kernel", marks=pytest.mark.slow)], indirect=True
)
def test_the_weight_gets_the_mappers_share_of_the_gradient_too(path):
    points = variable_points(np.array([1, 1j, -2, 0.5 - 1j]))
    points.normalize = True
    layers, mapper = [LAYERS[x](constellation=points) for x in LAYERS], Mapper(constellation=points)
    (weight,) = functional(*layers).trainable_weights
    bits = np.random.default_rng(0).integers(0, 2, (20, 6)).astype(np.float32)

    def loss():
        return ops.sum(layers[0]((tensor(DATA.h) @ mapper(bits)[..., None])[..., 0], DATA.h, 0.2))

    if TORCH:
        loss().backward()
        real, whole = weight.value.grad, points.points.grad
    else:
        real, whole = ops.gradients(loss, [weight, points.points])
    assert_close(real.numpy() @ [1, 1j], whole, 1e-5)


def test_points_that_become_a_variable_too_late_get_a_warning():
    layer = RKCDDetector(constellation=(points := custom()))
    layer(*DATA.inputs)
    points.points = variable(points.points)
    with pytest.warns(UserWarning, match="Set them before you make the layer"):
        layer(*DATA.inputs)
