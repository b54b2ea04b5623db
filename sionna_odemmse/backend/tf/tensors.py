"""Tensors, and operations on their entries. Every one also runs on a GPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

Tensor = Any
DType = Any

FRAMEWORK = tf
int32, float64, boolean = tf.int32, tf.float64, tf.bool
DIAG = "tf.linalg.diag"  # for messages
COMPLEX = {"single": tf.complex64, "double": tf.complex128}

abs, sqrt, rsqrt, exp, expm1 = tf.abs, tf.sqrt, tf.math.rsqrt, tf.exp, tf.math.expm1
log, log1p, tanh, ceil, floor = tf.math.log, tf.math.log1p, tf.tanh, tf.math.ceil, tf.floor
real, imag, conj, complex = tf.math.real, tf.math.imag, tf.math.conj, tf.complex
maximum, minimum, where, is_finite = tf.maximum, tf.minimum, tf.where, tf.math.is_finite
sum, mean, max, min = tf.reduce_sum, tf.reduce_mean, tf.reduce_max, tf.reduce_min
any, all, equal, not_equal = tf.reduce_any, tf.reduce_all, tf.equal, tf.not_equal
cast, reshape, transpose = tf.cast, tf.reshape, tf.transpose
concat, stack, fill = tf.concat, tf.stack, tf.fill
eye, zeros, zeros_like, ones_like = tf.eye, tf.zeros, tf.zeros_like, tf.ones_like
softmax, log_softmax, logsumexp = tf.nn.softmax, tf.nn.log_softmax, tf.reduce_logsumexp
searchsorted, stop_gradient, log_sigmoid = tf.searchsorted, tf.stop_gradient, tf.math.log_sigmoid
is_nan, round, sign, sin, cos = tf.math.is_nan, tf.round, tf.sign, tf.sin, tf.cos
square, erfc = tf.square, tf.math.erfc
is_tensor, as_tensor, map_structure = tf.is_tensor, tf.convert_to_tensor, tf.nest.map_structure


def real_dtype(dtype: DType) -> DType:
    return dtype.real_dtype


def numpy_dtype(dtype: DType) -> np.dtype:
    """For a type that NumPy lacks, such as a string, this is `object`."""
    numeric = dtype.is_complex or dtype.is_floating or dtype.is_integer or dtype.is_bool
    return np.dtype(dtype.as_numpy_dtype if numeric else object)


def is_integer(x: Tensor) -> bool:
    return bool(x.dtype.is_integer)


def static_shape(x: Tensor) -> tuple[int | None, ...] | None:
    """None if not even the rank is known."""
    return None if getattr(x.shape, "rank", 0) is None else tuple(x.shape)


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    """x, which the graph now knows to have this shape."""
    return x if list(x.shape) == list(shape) else tf.ensure_shape(x, shape)


def broadcast_to(x: Tensor, shape: Any) -> Tensor:
    """Inside a loop, XLA cannot take the gradient of TensorFlow's own for an unknown size."""
    spread = tf.broadcast_to(x, shape)
    if spread.dtype == tf.bool or spread.shape.is_fully_defined():
        return spread
    return x + tf.zeros_like(spread)


def arange(count: Any) -> Tensor:
    return tf.range(count)


def gather(x: Tensor, indices: Any, axis: int = 0) -> Tensor:
    return tf.gather(x, indices, axis=axis)


def scatter(x: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    """x, with the rows at `indices` replaced."""
    return tf.tensor_scatter_nd_update(x, indices[:, None], rows)


def argmax(x: Tensor) -> Tensor:
    return tf.argmax(x, -1, tf.int32)


def constant(value: Any, dtype: DType) -> Tensor:
    """A Python or NumPy value as a tensor, without a detour through single precision."""
    return tf.constant(np.asarray(value).astype(dtype.as_numpy_dtype))


def dims(x: Tensor) -> list[Any]:
    """The shape of x: Python integers where they are known, scalar tensors elsewhere."""
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]


def is_symbolic(x: Tensor) -> bool:
    return bool(tf.is_symbolic_tensor(x))


def known(x: Tensor) -> np.ndarray | None:
    """The value of x, or None if only the running graph will know it."""
    return tf.get_static_value(x)


checkable = known  # the value of a check, if a failure can raise an error


def largest(x: Tensor, count: int) -> Tensor:
    """The indices of the largest entries along the last axis."""
    return tf.math.top_k(x, count).indices


def max_by_label(x: Tensor, labels: Tensor, size: int) -> Tensor:
    """[..., size]: for each label, the largest entry along x's last axis that has it.

    Where none has, it is the least number of the type.
    """
    *batch, count = dims(x)
    rows = tf.reshape(labels, [-1, count])
    total = size * dims(rows)[0]
    keys = tf.reshape(rows + tf.range(0, total, size)[:, None], [-1])

    @tf.custom_gradient  # TensorFlow's own needs `total` in a form that XLA cannot always tell
    def segment_max(entries: Tensor) -> tuple[Tensor, Any]:
        found = tf.math.unsorted_segment_max(entries, keys, total)

        def gradient(upstream: Tensor) -> Tensor:
            wins = tf.cast(tf.equal(entries, tf.gather(found, keys)), entries.dtype)
            ties = tf.math.unsorted_segment_sum(wins, keys, tf.size(upstream))
            return wins * tf.gather(upstream / tf.maximum(ties, 1), keys)

        return found, gradient

    return tf.reshape(segment_max(tf.reshape(x, [-1])), [*batch, size])
