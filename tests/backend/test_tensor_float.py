"""TensorFloat-32, emulated on a CPU: float32 products get factors that are rounded to 10 bits."""

import numpy as np
import pytest
import tensorflow as tf

from benchmarks.samples import draw
from sionna_odemmse.backend import ops

from ..table import EQUALIZERS, make, portable, without


def rounded(x):
    if x.dtype == tf.complex64:
        return tf.complex(rounded(tf.math.real(x)), rounded(tf.math.imag(x)))
    if x.dtype != tf.float32:
        return x
    return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(x, tf.int32) + 2**12, -(2**13)), x.dtype)


@pytest.mark.enough(name=["ode", "rkcd"], options=[{}])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((x, {}) for x in without("inexact", among=EQUALIZERS) if x not in ("sor", "tode")),
        ("sor", {"num_iter": 200}),
        ("rkcd", {"num_iter": 300}),
        ("ode", {"t": 50.0}),
    ],
)
def test_a_recent_gpu_changes_no_result(name, options, monkeypatch):
    # With less noise, these channels would be computed in double precision anyway.
    inputs, matmul = draw(32, 32, 10, 3e-3).inputs, tf.matmul

    def detect():
        with portable():
            layer = make(name, **options)  # Hundreds of steps are sooner traced than run eagerly.
            return (tf.function(layer) if "num_iter" in options else layer)(*inputs)

    def added_error():
        return np.mean(np.abs(detect()[0] - x_hat) ** 2 / no_eff)

    x_hat, no_eff = detect()
    monkeypatch.setattr(tf, "matmul", lambda a, b, *rest: matmul(rounded(a), rounded(b), *rest))
    # ADMM's only products are G and b. With no rounded inverse, it suffers far less.
    allowed = 1e-5 if name == "admm" else 1e-3
    assert not added_error() < 10 * allowed  # the emulation bites
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["an A100"])
    monkeypatch.setattr(
        tf.config.experimental, "get_device_details", lambda _: {"compute_capability": (8, 0)}
    )
    assert added_error() < allowed
    assert tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.mark.parametrize(
    ("gpus", "dtype"),
    [
        ([{"device_name": "METAL"}], tf.float32),
        ([{}], tf.float32),
        ([{"compute_capability": (7, 5)}], tf.float32),
        ([{}, {"compute_capability": (12, 0)}], tf.float64),
    ],
)
def test_only_a_gpu_that_rounds_is_asked_for_double_precision(gpus, dtype, monkeypatch):
    seen, matmul, x = [], tf.matmul, tf.eye(2)
    monkeypatch.setattr(tf, "matmul", lambda a, *rest: seen.append(a.dtype) or matmul(a, *rest))
    details, asked = {object(): x for x in gpus}, []
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [*details])
    monkeypatch.setattr(
        tf.config.experimental, "get_device_details", lambda gpu: asked.append(gpu) or details[gpu]
    )
    ops.matmul(ops.matmul(x, x), x)
    assert seen == [dtype] * 2
    assert asked == [*details]


def test_a_triangular_solve_gets_a_right_hand_side_for_each_matrix(monkeypatch):
    seen, solve = [], tf.linalg.triangular_solve

    def spy(lower, x, **options):
        seen.append(x.shape[:-2] == lower.shape[:-2])
        return solve(lower, x, **options)

    monkeypatch.setattr(tf.linalg, "triangular_solve", spy)
    with portable():
        for name in ("ode", "list"):
            make(name)(*draw(2, 3, 5, 0.1).inputs)
    assert len(seen) > 1 and all(seen)
