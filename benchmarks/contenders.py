"""Whatever is timed, by name, as a function of (y, h, s) whose first result is the estimate."""

from typing import Any

import tensorflow as tf
from sionna.phy.mapping import qam
from sionna.phy.mimo import EPDetector, lmmse_equalizer

from sionna_odemmse.simulation.detectors import build


def layer_for(text: str, output: str = "equalized") -> Any:
    return build(text, output, "qam", 4, "single")


def _gram(y: tf.Tensor, h: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    return tf.matmul(h, h, adjoint_a=True)


def _cholesky(y: tf.Tensor, h: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    """The biased estimate for white noise, with no soft output."""
    a = _gram(y, h, s) + s[..., :1, :1] * tf.eye(h.shape[-1], dtype=h.dtype)
    b = tf.matmul(h, y[..., None], adjoint_a=True)
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(a), b)


def contender(name: str) -> Any:
    """`name` is one of those below, or a layer as `sweep` takes it."""
    if name in ("oamp", "EP"):  # EPDetector has no equalized output, so both give symbol logits
        detector = layer_for(name, "symbol") if name == "oamp" else EPDetector("symbol", 4)
        points = qam(4, precision="single")
        return lambda y, h, s: [tf.gather(points, tf.argmax(detector(y, h, s), -1))]
    plain = {"LMMSE": lmmse_equalizer, "Cholesky": _cholesky, "Gram": _gram}
    return plain[name] if name in plain else layer_for(name)
