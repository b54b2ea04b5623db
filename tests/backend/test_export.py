"""A graph that holds the kernel's call still goes wherever a plain graph does."""

import gc
import pickle
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

from benchmarks.samples import draw

from ..table import assert_close, make, portable

Y, H, S = draw(3, 5, 6, 0.2, noise="full").inputs
SIGNATURE = [tf.TensorSpec([None, *x.shape[1:]], tf.complex64) for x in (Y, H, S)]
each_layer = pytest.mark.parametrize("name", ["ode", "rkcd"])


def assert_same(found, layer):
    assert_close(np.reshape(found, (6, -1)), np.reshape(layer(Y, H, S), (6, -1)), 2e-3)


def module_of(layer):
    module = tf.Module()
    module.layer = layer
    module.detect = tf.function(lambda y, h, s: layer(y, h, s), SIGNATURE)
    return module


@pytest.mark.stood_in_by("test_inside_maps_and_loops")
def test_a_traced_function_is_later_called_under_xla(launches):
    layer = make("ode", "bit")
    detect = module_of(layer).detect
    detect(Y, H, S)
    found = tf.function(lambda *inputs: detect(*inputs), jit_compile=True)(Y, H, S)
    assert len(launches) == 1
    assert_same(found, layer)


LOAD = """
import sys, numpy as np, tensorflow as tf
found = tf.saved_model.load("model").detect(*np.load("inputs.npz").values())
assert "sionna_odemmse" not in sys.modules
np.save("found.npy", found)
"""


@pytest.mark.enough(process=["this"])
@pytest.mark.parametrize(
    ("process", "gradients"),
    [("this", False), ("without the package", False), ("without the package", True)],
)
def test_a_saved_model_runs_in_any_process(process, gradients, tmp_path):
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=gradients)
    tf.saved_model.save(module_of(make("ode", "bit")), tmp_path / "model", options=options)
    keras.backend.clear_session()
    gc.collect()
    assert_same(tf.saved_model.load(tmp_path / "model").detect(Y, H, S), make("ode", "bit"))
    if process != "this":
        np.savez(tmp_path / "inputs.npz", Y, H, S)
        subprocess.run([sys.executable, "-c", LOAD], cwd=tmp_path, check=True)
        assert_same(np.load(tmp_path / "found.npy"), make("ode", "bit"))


@pytest.mark.slow
def test_tflite_converts_it_without_the_kernel():
    module = module_of(make("rkcd", "bit"))
    functions = [module.detect.get_concrete_function()]
    converter = tf.lite.TFLiteConverter.from_concrete_functions(functions, module)
    converter.target_spec.supported_ops = [
        tf.lite.OpsSet.TFLITE_BUILTINS,
        tf.lite.OpsSet.SELECT_TF_OPS,
    ]
    model = converter.convert()
    assert b"MatMul" in model
    assert b"PyFunc" not in model


@each_layer
def test_a_used_layer_pickles(name):
    layer = make(name, "bit")
    layer(Y, H, S)
    assert_same(pickle.loads(pickle.dumps(layer))(Y, H, S), layer)


MAPS = {
    "vectorized": lambda layer: tf.vectorized_map(lambda x: layer(*x), (Y, H, S)),
    "dataset": lambda layer: list(tf.data.Dataset.from_tensor_slices((Y, H, S)).map(layer)),
}


@pytest.mark.enough(apply=["dataset"])
@pytest.mark.parametrize("apply", MAPS)
def test_inside_maps_and_loops(apply):
    layer = make("ode", "bit")
    assert_same(MAPS[apply](layer), layer)


@pytest.mark.enough(kind=["forward", "second"])
@pytest.mark.parametrize("kind", ["forward", "second", "jacobian"])
def test_other_kinds_of_derivative_are_those_of_the_portable_path(kind):
    layer, no = make("ode", "bit", precision="double"), tf.constant(0.3, tf.float64)

    def derivative():
        if kind == "forward":
            with tf.autodiff.ForwardAccumulator(no, tf.ones_like(no)) as forward:
                return forward.jvp(layer(Y, H, no=no))
        with tf.GradientTape() as outer, tf.GradientTape(persistent=True) as tape:
            outer.watch(no), tape.watch(no)
            llr = layer(Y, H, no=no)
            first = tape.gradient(llr, no)
        return outer.gradient(first, no) if kind == "second" else tape.jacobian(llr, no)

    with portable():
        expected = derivative()
    np.testing.assert_allclose(derivative(), expected, 1e-8)


@pytest.mark.stood_in_by("test_a_dynamic_batch_has_the_same_draws")
def test_a_noisy_circuit_is_saved_with_its_generator(tmp_path):
    layer = make("tode", analog_noise=0.5, t=0.5)
    tf.saved_model.save(module_of(layer), tmp_path)
    loaded = tf.saved_model.load(tmp_path)
    # The copy of the generator starts where Sionna's own is, and both move on.
    first, second = (loaded.detect(Y, H, S)[0] for _ in range(2))
    assert np.abs(first - second).min() > 1e-3
    for found in (first, second):
        assert_close(found, layer(Y, H, S)[0], 1e-4)


@pytest.mark.one_precision
@pytest.mark.both_precisions(name=["rkcd"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("oamp", {"learnable": True, "num_iter": 3}),
        ("oamp", {"num_iter": 3}),
        ("rkcd", {}),
        ("sor", {}),
        ("list", {}),
        ("ode", {}),
        ("tode", {"t": 0.3}),
    ],
)
@pytest.mark.slow
def test_gradients_through_a_reloaded_model(name, options, tmp_path):
    def gradients(detect):
        inputs = [tf.constant(x) for x in (Y, H, S)]
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            loss = tf.reduce_sum(tf.tanh(0.1 * detect(*inputs)))
        weights = sorted(tape.watched_variables(), key=lambda weight: weight.name)
        assert len(weights) == len(layer.weights)
        return map(tf.convert_to_tensor, tape.gradient(loss, [*inputs, *weights]))

    layer = make(name, "bit", **options)
    module = module_of(layer)
    tf.saved_model.save(module, tmp_path)
    loaded = tf.saved_model.load(tmp_path)
    with portable():  # as a saved model is, whose iteration stops short of the kernel's gradient
        wanted = list(gradients(layer))
    for found, expected in zip(gradients(loaded.detect), wanted, strict=True):
        assert_close(np.ravel(found), np.ravel(expected), 2e-3)
