"""Trains a learnable detector on fresh samples."""

from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ..backend import ops
from ..layers.base import Detector


def train(
    layer: Detector,
    draw: Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]],
    no: float,
    steps: int,
    progress: Callable[[range], Iterable[int]] = iter,
) -> None:
    """Minimise the MSE of `estimate`, as He, Wen, Jin and Li do. `draw(step)` gives x, y and h."""
    optimizer = keras.optimizers.Adam(
        keras.optimizers.schedules.CosineDecay(0.03, steps), global_clipnorm=1.0
    )
    optimizer.build(layer.trainable_variables)

    @tf.function(autograph=False)
    def update(x: Any, y: Any, h: Any) -> None:
        with tf.GradientTape() as tape:
            estimate = layer.estimate(y, h, no=no)
            loss = ops.mean(ops.abs2(estimate - tf.cast(x, estimate.dtype)))
        optimizer.apply(tape.gradient(loss, layer.trainable_variables), layer.trainable_variables)

    for step in progress(range(steps)):
        update(*draw(step))
