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
concat, stack, fill, arange = tf.concat, tf.stack, tf.fill, tf.range
eye, zeros, zeros_like, ones_like = tf.eye, tf.zeros, tf.zeros_like, tf.ones_like
log_softmax, logsumexp, rearranged = tf.nn.log_softmax, tf.reduce_logsumexp, tf.transpose
searchsorted, stop_gradient, log_sigmoid = tf.searchsorted, tf.stop_gradient, tf.math.log_sigmoid
is_nan, round, sign, sin, cos = tf.math.is_nan, tf.round, tf.sign, tf.sin, tf.cos
square, erfc, atan2, is_symbolic = tf.square, tf.math.erfc, tf.atan2, tf.is_symbolic_tensor
is_tensor, as_tensor, map_structure = tf.is_tensor, tf.convert_to_tensor, tf.nest.map_structure


def logaddexp(a: Tensor, b: Tensor) -> Tensor:
    """The logarithm of eᵃ + eᵇ."""
    top = stop_gradient(maximum(a, b))
    return top + log(exp(a - top) + exp(b - top))


def real_dtype(dtype: DType) -> DType:
    """The real type with the precision of a real or complex one."""
    return dtype.real_dtype


def numpy_dtype(dtype: DType) -> np.dtype:
    """NumPy's type for a tensor's, or `object` for one that NumPy lacks, such as a string."""
    numeric = dtype.is_complex or dtype.is_floating or dtype.is_integer or dtype.is_bool
    return np.dtype(dtype.as_numpy_dtype if numeric else object)


def is_integer(x: Tensor) -> bool:
    return bool(x.dtype.is_integer)


def static_shape(x: Tensor) -> tuple[int | None, ...] | None:
    """The shape of x with None for unknown sizes, or None if not even the rank is known."""
    return None if getattr(x.shape, "rank", 0) is None else tuple(x.shape)


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    """The tensor x, which the graph now knows to have this shape."""
    return x if list(x.shape) == list(shape) else tf.ensure_shape(x, shape)


def broadcast_to(x: Tensor, shape: Any) -> Tensor:
    """The tensor x, broadcast to a shape.

    Inside a loop, XLA cannot take the gradient of TensorFlow's own operation for an unknown size.
    """
    spread = tf.broadcast_to(x, shape)
    if spread.dtype == tf.bool or spread.shape.is_fully_defined():
        return spread
    return x + tf.zeros_like(spread)


def gather(x: Tensor, indices: Any, axis: int = 0) -> Tensor:
    return tf.gather(x, indices, axis=axis)


def scatter(x: Tensor, indices: Tensor, rows: Tensor) -> Tensor:
    """A copy of x, with the rows at `indices` replaced."""
    return tf.tensor_scatter_nd_update(x, indices[:, None], rows)


def argmax(x: Tensor) -> Tensor:
    """The index of the largest entry along the last axis, as int32."""
    return tf.argmax(x, -1, tf.int32)


def constant(value: Any, dtype: DType) -> Tensor:
    """A Python or NumPy value as a tensor, without a detour through single precision."""
    return tf.constant(np.asarray(value).astype(dtype.as_numpy_dtype))


def dims(x: Tensor) -> list[Any]:
    """The shape of x: Python integers where they are known, scalar tensors elsewhere."""
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]


def known(x: Tensor) -> np.ndarray | None:
    """The value of x, or None if only the running graph will know it."""
    return tf.get_static_value(x)


def to_numpy(x: Any) -> np.ndarray:
    """The NumPy array of an array, or of a tensor outside a graph."""
    return np.asarray(known(as_tensor(x)) if is_tensor(x) else x)


def on_host(x: Tensor) -> Tensor:
    """A tensor that the host can read again and again with one download, as TensorFlow's are."""
    return x


checkable = known  # the value of a check, if a failure can raise an error


def largest(x: Tensor, count: int) -> Tensor:
    """The indices of the largest entries along the last axis."""
    return tf.math.top_k(x, count).indices


def max_by_label(x: Tensor, labels: Tensor, size: int) -> Tensor:
    """The largest entry [..., size] along the last axis of x that has each label.

    For a label that no entry has, it is the least number of the type.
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


def to_complex(x: Tensor) -> Tensor:
    """A real tensor as a complex one of the same precision."""
    return tf.complex(x, tf.zeros_like(x))


def times(z: Tensor, factor: Tensor) -> Tensor:
    """A complex tensor times a real one."""
    return z * to_complex(factor)


def abs2(z: Tensor) -> Tensor:
    """The squared magnitude |z|², which unlike abs(z)**2 is smooth at 0."""
    return square(real(z)) + square(imag(z)) if z.dtype.is_complex else square(z)


def reciprocal(x: Tensor) -> Tensor:
    """The quotient 1/x, for which PyTorch's operator takes two operations."""
    return 1 / x


def is_hoped(mask: Tensor) -> bool:
    """Whether a mask that is marked as `usual` may be taken to hold, which here none may."""
    return False


# A property that PyTorch computes once. A graph merges equal operations by itself.
remembered = property
