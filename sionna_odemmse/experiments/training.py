"""Trains a learnable detector on fresh samples."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras
import numpy as np

from ..backend import ops
from ..core.alphabet import join


def qpsk_mean(llr: Any) -> Any:
    """The posterior mean of QPSK symbols, from the LLRs of their two bits."""
    return join(ops.tanh(llr / 2) * -(0.5**0.5))


def train(
    estimate: Callable[[Any, Any], Any],
    weights: Sequence[keras.Variable],
    draw: Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]],
    steps: int,
    progress: Callable[[range], Iterable[int]] = iter,
    as_graph: bool = True,
) -> None:
    """Minimise the MSE of `estimate(y, h)`, as He, Wen, Jin and Li do.

    `draw(step)` gives x, y and h. An estimate from the kernel is fast enough without a graph, whose
    tracing can take longer than the training.
    """

    def gradients(x: Any, y: Any, h: Any) -> list[Any]:
        def loss() -> Any:
            found = estimate(y, h)
            return ops.mean(ops.abs2(found - ops.cast(x, found.dtype)))

        return ops.gradients(loss, weights)

    with ops.keras_beside_sionna():
        optimizer = keras.optimizers.Adam(
            keras.optimizers.schedules.CosineDecay(0.03, steps), global_clipnorm=1.0
        )
        optimizer.build(weights)
        find = ops.traced(gradients) if as_graph else gradients
        update = ops.traced(lambda found: optimizer.apply(found, weights))
        for step in progress(range(steps)):
            update(find(*map(ops.as_tensor, draw(step))))
