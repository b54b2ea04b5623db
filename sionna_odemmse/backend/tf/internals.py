"""Access to TensorFlow's private functions.

A release may drop any of them, which must cost only time.
"""

import importlib
import sys
from collections.abc import Callable
from typing import Any

import tensorflow as tf


def _internal(name: str) -> Any:
    """The private function of this name, or None if this TensorFlow lacks it."""
    return getattr(getattr(tf, "__internal__", None), name, None)


def under_xla() -> bool:
    """Whether the graph being traced is known to be for XLA.

    This test serves to choose the faster of two forms.
    """
    context = _internal("get_enclosing_xla_context")
    return context is not None and context() is not None


def maybe_under_xla() -> bool:
    """Whether the graph being traced may be for XLA, as any may if TensorFlow does not tell.

    This test serves to choose a form that XLA needs.
    """
    untold = _internal("get_enclosing_xla_context") is None
    return not tf.executing_eagerly() if untold else under_xla()


def maybe_recording() -> bool:
    """Whether a tape or an accumulator may be active, as one may if TensorFlow does not tell."""
    ask = getattr(sys.modules.get("tensorflow.python.eager.record"), "could_possibly_record", None)
    return ask is None or bool(ask())


def call_options() -> Any:
    """The options with which this thread calls a graph, or None if TensorFlow does not tell."""
    context = getattr(sys.modules.get("tensorflow.python.eager.context"), "context", lambda: None)
    options = getattr(context(), "function_call_options", None)
    return options if hasattr(options, "config_proto_serialized") else None


def by_device(on_a_cpu: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    """A branch that a graph takes by where it runs. XLA and TFLite count as elsewhere."""
    # Unlike `tf.switch_case`, this leaves no operation of the other branch in the running graph.
    if (execute := _internal("execute_fn_for_device")) is not None:
        return execute({"CPU": on_a_cpu}, elsewhere)
    if under_xla():
        return elsewhere()
    return tf.switch_case(tf.raw_ops.DeviceIndex(device_names=["CPU"]), [on_a_cpu, elsewhere])


def xla_eigensolver() -> Any:
    """XLA's own eigensolver, which takes a tolerance, or None where it cannot be used."""
    if not under_xla():
        return None
    try:
        return importlib.import_module("tensorflow.compiler.tf2xla.python.xla").self_adjoint_eig
    except (ImportError, AttributeError):
        return None
