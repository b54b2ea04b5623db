"""Checks and converts what a detector is called with."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..core.noise import Noise
from ..core.ops import Tensor

StaticShape = tuple[int | None, ...]


def as_tensor(name: str, value: Any) -> Tensor:
    """Any numeric input as a tensor, with all the digits that it has."""
    if tf.is_tensor(value):
        tensor = tf.convert_to_tensor(value)
        if tensor.dtype.is_complex or tensor.dtype.is_floating or tensor.dtype.is_integer:
            return tensor
        raise TypeError(f"`{name}` must be numeric, but got a tensor of {tensor.dtype.name}.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "iufc":
        raise TypeError(f"`{name}` must be a numeric tensor or array, but got {value!r:.80}.")
    return tf.constant(array)


def shape_of(name: str, value: Any) -> StaticShape | None:
    if value is None:
        return None
    shape = value.shape if hasattr(value, "shape") else np.shape(value)
    if isinstance(shape, tf.TensorShape) and shape.rank is None:
        raise ValueError(f"`{name}` has an unknown rank. Set its shape with tf.ensure_shape.")
    return tuple(shape)


def check_shapes(
    y: StaticShape | None, h: StaticShape | None, s: StaticShape | None, no: StaticShape | None
) -> tuple[StaticShape, int, int]:
    """Returns the batch shape, the number of antennas m and the number of streams n."""
    if (s is None) == (no is None):
        raise ValueError(
            "Give exactly one of `s` (the noise covariance [..., m, m]) and `no` (the noise "
            f"variance), but got {'neither' if s is None else 'both'}."
        )
    if not y:
        raise ValueError(f"`y` must have shape [..., m], but got {y}.")
    if h is None or len(h) < 2:
        raise ValueError(f"`h` must have shape [..., m, n], but got {h}.")
    m, n = y[-1] if y[-1] is not None else h[-2], h[-1]
    if m is None or n is None:
        raise ValueError(
            f"`h` must have static numbers of antennas and streams, but got shape {h}. Only batch "
            "dimensions may be None."
        )
    if h[-2] not in (m, None):
        hint = " It looks transposed: swap its last two axes." if n == m else ""
        hint = " Drop the last axis of `y`." if m == 1 and y[-2:-1] == h[-2:-1] else hint
        raise ValueError(
            f"`h` must have shape [..., m, n] with m = {m} receive antennas, as `y` has shape {y}, "
            f"but got {h}.{hint}"
        )
    if m == 0 or n == 0:
        raise ValueError(f"`h` must have at least one antenna and one stream, but got shape {h}.")
    batch = _broadcast("h", h[:-2], y[:-1], "`y`")
    if s:
        if len(s) == 1:
            raise ValueError(
                f"`s` must be a covariance [..., {m}, {m}] or a scalar, but got a vector of shape "
                f"{s}. Pass a variance for each sample as `no=`, and one for each antenna as "
                "tf.linalg.diag(s)."
            )
        if s[-1] not in (m, None) or s[-2] not in (m, None):
            raise ValueError(
                f"`s` must be a square covariance [..., {m}, {m}] for {m} receive antennas, but "
                f"got shape {s}. Pass variances as `no=`."
            )
        batch = _broadcast("s", s[:-2], batch, "`y` and `h`")
    if no:
        no = no[:-1] if _is_column(no, batch) else no
        if len(no) > len(batch):
            raise ValueError(
                f"`no` must be a scalar or broadcast to the batch shape {batch}, but got shape "
                f"{no}. Pass a variance for each antenna as s=tf.linalg.diag(no)."
            )
        batch = _broadcast("no", no, batch, "`y` and `h`")
    return batch, m, n


def _is_column(no: StaticShape, batch: StaticShape) -> bool:
    """Whether `no` is [*batch, 1], as keras.Input(shape=(1,)) delivers it."""
    return len(no) == len(batch) + 1 and no[-1] == 1


def _broadcast(name: str, shape: StaticShape, batch: StaticShape, source: str) -> StaticShape:
    rank = max(len(shape), len(batch))
    merged = []
    for a, b in zip(*((1,) * (rank - len(x)) + x for x in (shape, batch)), strict=True):
        if a != b and a not in (1, None) and b not in (1, None):
            raise ValueError(
                f"The batch shape {shape} of `{name}` must broadcast against {batch}, that of "
                f"{source}. Shapes are aligned at their last axis: insert axes of size 1."
            )
        merged.append(b if a == 1 or (a is None and b != 1) else a)
    return tuple(merged)


def prepare(y: Any, h: Any, s: Any, no: Any, cdtype: tf.DType) -> tuple[Tensor, Tensor, Noise]:
    """A detector's inputs, checked and in the precision of `cdtype`."""
    given = {"y": y, "h": h, "s": s, "no": no}
    tensors = {key: None if x is None else as_tensor(key, x) for key, x in given.items()}
    batch, m, n = check_shapes(*(shape_of(key, x) for key, x in tensors.items()))
    y, h, s, no = tensors.values()

    def convert(x: Tensor, core: list[int]) -> Tensor:
        x = tf.cast(x, cdtype if x.dtype.is_complex else cdtype.real_dtype)
        return tf.ensure_shape(x, x.shape[: -len(core)] + core)

    if s is not None and s.shape.rank > 0:
        noise = Noise.coloured(convert(s, [m, m]))
    else:
        name, variance = ("no", no) if s is None else ("s", s)
        if _is_column(tuple(variance.shape), batch):
            variance = variance[..., 0]
        if variance.dtype.is_integer:
            variance = tf.cast(variance, tf.float64)
        noise = Noise.white(variance, name, cdtype.real_dtype)
    return tf.cast(convert(y, [m]), cdtype), tf.cast(convert(h, [m, n]), cdtype), noise
