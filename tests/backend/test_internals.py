"""A TensorFlow that has dropped its private functions gives the same results."""

import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf

from sionna_odemmse.backend import ops
from sionna_odemmse.backend.tf import internals, repetition

from ..line import gradient_of, in_mode
from ..table import MODES, assert_close, make, portable
from . import test_export
from .test_export import LOAD, H, S, Y, assert_same, module_of

SOLVER = "tensorflow.compiler.tf2xla.python.xla"
CONTEXT, BRANCH = "get_enclosing_xla_context", "execute_fn_for_device"


@pytest.fixture
def drop(monkeypatch):
    def drop(*names):
        for name in names or (SOLVER, CONTEXT, BRANCH):
            if name == SOLVER:
                monkeypatch.setitem(sys.modules, name, None)
            else:
                monkeypatch.delattr(tf.__internal__, name)

    return drop


@pytest.mark.enough(mode=["graph"])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("names", [[CONTEXT], [BRANCH], []], ids=["context", "branch", "all"])
def test_a_layer_keeps_its_result_and_its_kernel(names, mode, drop, launches):
    expected = make("ode", "bit", precision="double")(Y, H, S)
    drop(*names)
    found = in_mode(make("ode", "bit", precision="double"), mode)(Y, H, S)
    assert_close(found, expected, 1e-10)
    assert len(launches) == (1 if mode == "xla" else 2)


def test_an_eager_call_keeps_its_gradient_if_tensorflow_hides_its_tapes(monkeypatch):
    gradient = gradient_of(make("ode", "bit", precision="double"))
    expected = gradient(*map(tf.constant, (Y, H, S)))
    monkeypatch.setitem(sys.modules, "tensorflow.python.eager.record", None)
    for found, wanted in zip(gradient(*map(tf.constant, (Y, H, S))), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)


def test_a_repeated_function_stays_eager_without_the_options_of_a_call(monkeypatch):
    def modes():
        function = ops.repeated(lambda: tf.constant(ops.is_eager()))
        return [bool(function()) for _ in range(repetition.EAGER_CALLS + 1)][-2:]

    before = internals.call_options().config_proto_serialized
    assert modes() == [True, False]
    assert internals.call_options().config_proto_serialized == before
    monkeypatch.setitem(sys.modules, "tensorflow.python.eager.context", None)
    assert modes() == [True, True]


def test_an_eager_estimate_is_unchanged(drop):
    with portable():
        expected = make("rkcd", num_iter=3).estimate(Y, H, S)
        drop()
        np.testing.assert_array_equal(make("rkcd", num_iter=3).estimate(Y, H, S), expected)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["graph", "xla"])
@pytest.mark.parametrize(("name", "options"), [("ode", {"t": 0.3}), ("rkcd", {})])
def test_a_layer_keeps_its_gradient(name, options, mode, drop):
    def gradients():
        layer = make(name, "bit", precision="double", **options)
        with portable():
            found = in_mode(gradient_of(lambda *x: tf.tanh(0.1 * layer(*x))), mode)(*inputs)
        return np.concatenate([np.ravel(x) for x in found])

    inputs = [tf.constant(x, tf.complex128) for x in (Y, H, S)]
    expected = gradients()
    drop()
    assert_close(gradients(), expected, 1e-10)


@pytest.mark.parametrize(("name", "mode"), [(CONTEXT, "graph"), (CONTEXT, "xla"), (SOLVER, "xla")])
@pytest.mark.parametrize(("n", "dtype"), [(1, "complex128"), (7, "complex64"), (20, "complex128")])
def test_eigenvectors_reach_the_precision(name, mode, n, dtype, drop):
    rng, ramp = np.random.default_rng(0), np.linspace(0, 1, n)
    values = np.array([ramp, 1e-12 ** ramp[::-1], 1 + 1e-6 * ramp, ramp.round(), 0 * ramp])
    basis = np.linalg.qr(rng.normal(size=(5, n, n, 2)) @ [1, 1j])[0]
    matrix = ((basis * values[:, None]) @ basis.conj().swapaxes(1, 2)).astype(dtype)
    drop(name)
    eigh = in_mode(ops.eigh, mode, [([None, n, n], dtype)])
    found, vectors = map(np.asarray, eigh(matrix))
    rounding = 10 * n * np.finfo(dtype).eps
    assert np.all(np.diff(found) >= 0)
    assert np.abs(found - values).max() < rounding
    assert np.abs(matrix @ vectors - vectors * found[:, None]).max() < rounding
    assert np.abs(vectors.conj().swapaxes(1, 2) @ vectors - np.eye(n)).max() < rounding


@pytest.mark.parametrize("mode", MODES)
def test_a_record_ends_where_its_loop_does(mode, drop):
    def doubled(x):
        return ops.record(lambda _, x: 2 * x, x, 9, lambda x: x, lambda _, x: x[0] < 4)

    drop()
    found = in_mode(doubled, mode, [([None], tf.float32)])(tf.constant([1.0, 3.0]))
    np.testing.assert_array_equal(found, [[1, 3], [2, 6], [4, 12]])


@pytest.mark.slow
def test_an_exported_model_runs_under_xla_and_without_the_package(drop, tmp_path):
    drop()
    layer = make("ode", "bit", t=0.3)
    tf.saved_model.save(module_of(layer), tmp_path / "model")
    loaded = tf.saved_model.load(tmp_path / "model")
    for mode in ("eager", "xla"):
        assert_same(in_mode(lambda *x: loaded.detect(*x), mode)(Y, H, S), layer)
    np.savez(tmp_path / "inputs.npz", Y, H, S)
    subprocess.run([sys.executable, "-c", LOAD], cwd=tmp_path, check=True)
    assert_same(np.load(tmp_path / "found.npy"), layer)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        test_export.test_tflite_converts_it_without_the_kernel,
        lambda: [test_export.test_inside_maps_and_loops(x) for x in test_export.MAPS],
    ],
    ids=["TFLite", "maps"],
)
def test_a_graph_still_goes_elsewhere(check, drop):
    drop()
    check()
