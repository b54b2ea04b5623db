"""Calls NumPy code in place of tensor operations, wherever that is possible at run time."""

import functools
import os
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .gradients import with_gradient_of
from .tensors import Tensor, stop_gradient

HostFunction = Callable[..., Sequence[np.ndarray]]

_THIS_PROCESS = f"sionna_odemmse_{uuid.uuid4().hex}"


def threads() -> int:
    """How many threads one operation may use."""
    setting = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    return max(chosen or (int(setting) if setting.isdecimal() else 0) or cores or 1, 1)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, tf.errors.ResourceExhaustedError)


def is_on_cpu(x: Tensor) -> bool:
    """For a tensor outside a graph."""
    return "CPU" in x.device


def on_cpu(
    function: HostFunction, portable: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]
) -> list[Tensor]:
    """`portable(*inputs)`, computed on a CPU by the equivalent `function` of NumPy arrays.

    Equal functions must have equal hashes. Gradients are those of `portable`. In a graph, ask
    for one tensor where you can: `tf.vectorized_map` fails on a choice between lists of more.
    """
    if not tf.executing_eagerly():
        values = tf.nest.flatten(_in_graph(function, portable, [stop_gradient(x) for x in inputs]))
    elif all(map(is_on_cpu, inputs)):
        values = [tf.constant(x) for x in function(*map(np.asarray, inputs))]
    else:
        return list(portable(*inputs))
    return with_gradient_of(portable, inputs, values)


def _in_graph(
    function: HostFunction, portable: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]
) -> Tensor:
    """The graph must choose as it runs: it may later be compiled, exported or moved to a GPU.

    XLA and TFLite fold the first choice to `portable`. The second asks for a mark that only this
    process has set, since no other has the function.
    """
    traced = tf.function(lambda *x: list(portable(*x)), autograph=False)
    traced = traced.get_concrete_function(*map(tf.TensorSpec.from_tensor, inputs))
    like = traced.structured_outputs

    def hosted() -> list[Tensor]:
        _, token = _registered(function)
        found = tf.raw_ops.PyFunc(input=inputs, token=token, Tout=[x.dtype for x in like])
        for x, template in zip(found, like, strict=True):
            x.set_shape(template.shape)
        return found

    def elsewhere() -> list[Tensor]:
        return traced(*inputs)

    def on_a_cpu() -> list[Tensor]:
        # Inlined, the operations of the branch that is not taken would cost as much as a kernel.
        apart = tf.function(elsewhere, autograph=False, experimental_attributes={"_noinline": True})
        marks = tf.raw_ops.StageSize(dtypes=[tf.int32], shared_name=_THIS_PROCESS)
        return tf.cond(marks > 0, hosted, apart)

    with tf.init_scope():
        if tf.executing_eagerly():
            _mark_this_process()
    # Unlike `tf.switch_case`, this leaves no operation of the other branch in the running graph.
    return tf.__internal__.execute_fn_for_device({"CPU": on_a_cpu}, elsewhere)


@functools.cache
def _mark_this_process() -> None:
    with tf.device("CPU:0"):
        tf.raw_ops.Stage(values=[tf.constant(0)], shared_name=_THIS_PROCESS)


@functools.cache
def _registered(function: HostFunction) -> tuple[Any, bytes]:
    """The function's token, and a graph that keeps it valid for any copy of the caller's graph."""
    with tf.Graph().as_default() as graph:
        return graph, tf.numpy_function(function, [], tf.int32).op.get_attr("token")
