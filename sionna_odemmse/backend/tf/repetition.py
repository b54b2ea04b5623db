"""The fastest forms of a function that is called again and again with the same shapes."""

import itertools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .control import T, traced
from .internals import call_options

# Tracing costs about as much as this many eager calls, since both grow with the operations.
EAGER_CALLS = 16


def repeated(function: Callable[..., T], autograph: bool = False) -> Callable[..., T]:
    """The function, which after its first few calls runs as a graph with the very same results.

    So that no rounding changes, TensorFlow may not rewrite that graph. Its optimizer would, for
    one, turn a division into a product, which moves the phase of a 3GPP path by 1e-3.
    """
    calls, graph = itertools.count(), traced(function, autograph)

    def run(*arguments: Any) -> Any:
        if next(calls) < EAGER_CALLS or (options := call_options()) is None:
            return function(*arguments)
        usual = options.config_proto_serialized
        options.config_proto_serialized = _without_optimizer(usual)
        try:
            return graph(*arguments)
        finally:
            options.config_proto_serialized = tf.compat.v1.ConfigProto.FromString(usual)

    return run


def _without_optimizer(serialized: bytes) -> Any:
    config = tf.compat.v1.ConfigProto.FromString(serialized)
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    return config


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """A function whose results are exact, such as an encoder, under XLA once it is in a graph."""
    fused = tf.function(function, jit_compile=True)
    return lambda *x: (function if tf.executing_eagerly() else fused)(*x)
