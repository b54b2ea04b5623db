"""Under XLA a large batch is cut into pieces. That must change nothing but time and memory."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mimo import lmmse_equalizer

from benchmarks.samples import draw
from sionna_odemmse.layers import pieces

from .table import assert_close, in_mode, make

pytestmark = pytest.mark.slow
N, M, BATCH = 10, 14, 11  # 11 channels make pieces of 3, so the last one overlaps


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 16 * N * M * 5 // 2)


def is_cut(function, *inputs):
    graph = function.get_concrete_function(*inputs).graph.as_graph_def()
    return "XlaDynamicUpdateSlice" in {x.op for f in graph.library.function for x in f.node_def}


@pytest.mark.parametrize(
    ("name", "noise"), [("rkcd", "white"), ("rkcd", "coloured"), ("sor", "diagonal")]
)
def test_each_sample_gets_its_own_result(name, noise):
    y, h, s = draw(N, M, BATCH, 0.5, noise=noise, dtype=complex).inputs
    expected = lmmse_equalizer(y, h, s, precision="double")
    y[8, 0] = np.nan  # in two pieces
    detect = in_mode(make(name, precision="double"), "xla")
    assert is_cut(detect, y, h, s)
    for ours, theirs in zip(detect(y, h, s), expected, strict=True):
        assert np.isnan(ours[8]).all()
        assert_close(np.delete(ours, 8, 0), np.delete(theirs, 8, 0), 1e-4)


@pytest.mark.parametrize(
    ("y_batch", "h_batch", "no_batch", "cut"),
    [
        ((BATCH, 4), (BATCH, 1), (BATCH, 1), True),
        ((), (BATCH,), (), True),
        ((1, 3), (BATCH, 1), (3,), True),
        ((BATCH, BATCH), (BATCH,), (), False),
    ],
)
def test_broadcast_inputs(y_batch, h_batch, no_batch, cut):
    rng = np.random.default_rng(0)
    y, h = (rng.normal(size=shape) + 0j for shape in ((*y_batch, M), (*h_batch, M, N)))
    no = rng.uniform(0.5, 2, no_batch)
    layer = make("rkcd", precision="double")
    detect = in_mode(lambda y, h, no: layer(y, h, no=no)[0], "xla")
    gram = h.swapaxes(-1, -2) @ h
    inverse = np.linalg.inv(gram + np.multiply.outer(no, np.eye(N)))
    x = (inverse @ h.swapaxes(-1, -2) @ y[..., None])[..., 0]
    assert is_cut(detect, y, h, no) == cut
    assert_close(detect(y, h, no), x / np.diagonal(inverse @ gram, 0, -2, -1), 1e-4)


@pytest.mark.parametrize(("noise", "tape"), [("coloured", "inside"), ("diagonal", "outside")])
def test_gradients_are_those_of_the_whole_batch(noise, tape):
    inputs = [tf.constant(x) for x in draw(N, M, BATCH, 0.5, noise=noise, dtype=complex).inputs]
    layer = make("rkcd", precision="double")

    def gradients(detect):
        with tf.GradientTape() as recorder:
            recorder.watch(inputs)
            x_hat, no_eff = detect(*inputs)
            loss = tf.reduce_sum(tf.math.real(x_hat * (1 + 2j)) + no_eff)
        return recorder.gradient(loss, inputs)

    if tape == "inside":
        function = in_mode(lambda: gradients(layer), "xla")
        found, cut = function(), is_cut(function)
    else:
        function = in_mode(layer, "xla")
        found, cut = gradients(function), is_cut(function, *inputs)
    assert cut
    for ours, expected in zip(found, gradients(layer), strict=True):
        assert_close(tf.reshape(ours, [-1]), tf.reshape(expected, [-1]), 1e-6)
