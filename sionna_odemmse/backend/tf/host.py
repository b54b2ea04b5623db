"""Calls of NumPy code in place of tensor operations, wherever that is possible at run time."""

import functools
import math
import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from ..hosting import Backward, Decoder, HostFunction
from .control import entry_point
from .gradients import attached, differentiated, pulled_back, with_gradient_of
from .internals import by_device, under_xla
from .tensors import Tensor, dims, real, stop_gradient

_THIS_PROCESS = f"sionna_odemmse_{uuid.uuid4().hex}"


@functools.cache
def threads() -> int:
    """The number of threads that one operation may use, which is fixed once any has run."""
    setting = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    return max(chosen or (int(setting) if setting.isdecimal() else 0) or cores or 1, 1)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, tf.errors.ResourceExhaustedError)


def device_kind() -> str:
    """The kind of device on which new tensors are computed, such as "cpu" or "gpu"."""
    return str(tf.DeviceSpec.from_string(tf.square(1.0).device).device_type).lower()


def is_on_cpu(x: Tensor) -> bool:
    """Whether a tensor outside a graph lies on a CPU."""
    return "CPU" in x.device


def on_cpu(
    function: HostFunction,
    portable: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    backward: Backward | None = None,
) -> list[Tensor]:
    """The result of `portable(*inputs)`, computed on a CPU by the equivalent NumPy `function`.

    Gradients are those of `portable`, and come from `backward` if that is given. In a graph, ask
    for one tensor where you can: `tf.vectorized_map` fails on a choice between lists of more.
    """
    if not tf.executing_eagerly():
        values = tf.nest.flatten(_in_graph(function, portable, [stop_gradient(x) for x in inputs]))
    elif all(map(is_on_cpu, inputs)):
        values = [tf.constant(x) for x in function(*map(np.asarray, inputs))]
    else:
        return list(portable(*inputs))
    if not differentiated(inputs):
        return values
    if backward is None:
        return with_gradient_of(portable, inputs, values)
    return _with_backward(backward, portable, inputs, values) or list(portable(*inputs))


@entry_point
def decode(
    settings: Sequence[float],
    edges: np.ndarray,
    portable: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
) -> list[Tensor]:
    """Like `on_cpu`, for the LDPC decoder's kernel. PyTorch's compiler can record it too."""
    if under_xla():
        return list(portable(*inputs))
    return on_cpu(Decoder(tuple(settings), edges.tobytes(), threads), portable, inputs)


@dataclass(frozen=True)
class _Packed:
    """A function's results as one flat array of its first input's type, as `on_cpu` prefers."""

    function: HostFunction

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return [np.concatenate(self.function(*arrays), None, dtype=arrays[0].dtype)]


def _with_backward(
    backward: Backward,
    portable: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    values: list[Tensor],
) -> list[Tensor] | None:
    """The `values` with the gradients of `backward`, or None in forward mode.

    TensorFlow does not say which gradients it needs. But it skips a step whose sources it does not
    watch, so the costly inputs get a step of their own. In a graph, both steps share one trace of
    the portable gradient.
    """

    def way_back(wanted: Sequence[int], *x: Tensor) -> list[Tensor]:
        return pulled_back(portable, x[:-1], wanted, x[-1:])

    traced = tf.function(lambda *x: way_back(range(len(inputs)), *x), autograph=False)

    def pull_back(wanted: tuple[int, ...], ups: list[Tensor]) -> list[Tensor]:
        function, arguments = backward.function(wanted), [*inputs, ups[0]]
        if tf.executing_eagerly():
            return on_cpu(function, functools.partial(way_back, wanted), arguments)

        def packed(*x: Tensor) -> list[Tensor]:
            found = traced(*x)
            return [tf.concat([tf.cast(tf.reshape(found[k], [-1]), dtype) for k in wanted], 0)]

        dtype, like = inputs[0].dtype, [inputs[k] for k in wanted]
        (whole,) = on_cpu(_Packed(function), packed, arguments)
        parts = tf.split(whole, [math.prod(dims(x)) for x in like], num=len(like))
        parts = [tf.reshape(part, dims(x)) for part, x in zip(parts, like, strict=True)]
        return [p if x.dtype.is_complex else real(p) for p, x in zip(parts, like, strict=True)]

    found: Any = [stop_gradient(x) for x in values]
    cheap = tuple(k for k in range(len(inputs)) if k not in backward.costly)
    for wanted in filter(None, (backward.costly, cheap)):
        sources = [inputs[k] for k in wanted]
        found = found and attached(found, sources, functools.partial(pull_back, wanted))
    return found


def _in_graph(
    function: HostFunction, portable: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]
) -> Tensor:
    """A graph's choice between the NumPy `function` and `portable`.

    The graph must choose as it runs: it may later be compiled, exported or moved to a GPU.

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
    return by_device(on_a_cpu, elsewhere)


@functools.cache
def _mark_this_process() -> None:
    """Leave the mark by which a graph knows that it runs in the process that traced it."""
    with tf.device("CPU:0"):
        tf.raw_ops.Stage(values=[tf.constant(0)], shared_name=_THIS_PROCESS)


@functools.cache
def _registered(function: HostFunction) -> tuple[Any, bytes]:
    """The function's token, and a graph that keeps it valid for any copy of the caller's graph."""
    with tf.Graph().as_default() as graph:
        return graph, tf.numpy_function(function, [], tf.int32).op.get_attr("token")
