"""Gradients that differ from those of the operations which computed a value."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from ..messages import NO_SECOND_DERIVATIVE
from .internals import maybe_recording
from .tensors import Tensor, stop_gradient


def differentiated(inputs: Sequence[Tensor]) -> bool:
    """Whether a derivative through any of the inputs may be asked for. In a graph, any may."""
    return not tf.executing_eagerly() or maybe_recording()


def with_gradient(
    value: Tensor, inputs: Sequence[Tensor], pull_back: Callable[[Tensor], Sequence[Tensor]]
) -> Tensor:
    """The tensor `value`, with `pull_back` as the map from its gradient to those of `inputs`.

    A second derivative raises an error, since `pull_back` treats what it has kept as constants.
    """

    @tf.custom_gradient
    def attach(result: Tensor, *sources: Tensor) -> tuple[Tensor, Callable[[Tensor], list[Any]]]:
        def first_order(up: Tensor) -> list[Any]:
            found = list(pull_back(tf.convert_to_tensor(up)))
            traps = [
                tf.raw_ops.PreventGradient(input=x, message=NO_SECOND_DERIVATIVE) for x in sources
            ]
            return [None, *tf.identity_n([*found, *traps])[: len(found)]]

        return tf.identity(result), first_order

    return attach(stop_gradient(value), *inputs)


def gradients(loss: Callable[[], Tensor], weights: Sequence[Any]) -> list[Tensor]:
    """The gradients of a scalar loss with respect to Keras weights."""
    with tf.GradientTape() as tape:
        value = loss()
    return tape.gradient(value, weights)


def value_and_slope(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the derivative of an elementwise real function at x."""
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = function(x)
    slope = tape.gradient(value, x, unconnected_gradients=tf.UnconnectedGradients.ZERO)
    return value, stop_gradient(slope)


def pulled_back(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    wanted: Sequence[int],
    ups: Sequence[Tensor],
) -> list[Tensor]:
    """The gradients of the inputs number `wanted`, from those of a function's first results."""
    copies = [tf.identity(x) for x in inputs]  # One input may be another, or be computed from it.
    sources = [copies[k] for k in wanted]
    with tf.GradientTape() as tape:
        tape.watch(sources)
        results = list(function(*copies))[: len(ups)]
    return [tf.convert_to_tensor(x) for x in tape.gradient(results, sources, list(ups), "zero")]


def attached(
    values: Sequence[Tensor],
    sources: Sequence[Tensor],
    pull_back: Callable[[list[Tensor]], Sequence[Tensor]],
) -> list[Tensor] | None:
    """The `values`, whose gradients also reach the `sources`, by way of `pull_back`.

    It is None in forward mode, which cannot use that function.
    """
    if not differentiated(sources):
        return list(values)
    done, forward_mode = False, False

    @tf.custom_gradient
    def attach(*arguments: Tensor) -> tuple[list[Tensor], Callable[..., list[Any]]]:
        def gradient(*ups: Tensor) -> list[Any]:
            nonlocal forward_mode
            if not done:  # Only forward mode asks so early, and in it a new tape stays empty.
                forward_mode = True
                return [None] * len(arguments)
            dense = [tf.convert_to_tensor(x) for x in ups]
            return [*dense, *pull_back(dense)]

        return [tf.identity(x) for x in arguments[: len(values)]], gradient

    result = attach(*values, *sources)
    done = True
    return None if forward_mode else list(result)


def with_gradient_of(
    reference: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], values: Sequence[Tensor]
) -> list[Tensor]:
    """The `values`, with the gradient of `reference(*inputs)`, which runs only if one is taken.

    `reference` must be deterministic, and read nothing trainable but its arguments.
    """
    inputs = [tf.convert_to_tensor(x) for x in inputs]
    context = contextvars.copy_context()

    def pull_back(ups: list[Tensor]) -> list[Tensor]:
        return context.copy().run(pulled_back, reference, inputs, range(len(inputs)), ups)

    return attached([*map(stop_gradient, values)], inputs, pull_back) or list(reference(*inputs))


def recomputed(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> list[Tensor]:
    """The result of `function(*inputs)`, which is computed again for a gradient.

    It serves a loop with `with_gradient` in it, whose gradient a SavedModel loses.
    """
    return with_gradient_of(function, inputs, function(*map(stop_gradient, inputs)))
