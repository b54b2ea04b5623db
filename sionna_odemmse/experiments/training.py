"""Trains a learnable detector on fresh samples."""

from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np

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

    @ops.traced
    def update(x: Any, y: Any, h: Any) -> None:
        def loss() -> Any:
            estimate = layer.estimate(y, h, no=no)
            return ops.mean(ops.abs2(estimate - ops.cast(x, estimate.dtype)))

        optimizer.apply(ops.gradients(loss, layer.trainable_variables), layer.trainable_variables)

    for step in progress(range(steps)):
        update(*map(ops.as_tensor, draw(step)))
